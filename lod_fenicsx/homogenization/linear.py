"""The effective tensor on a mesh, of the law linearized at zero.

With u_j the solution under the unit gradient j, it is K_ij = a(u_j, u_i) / volume. That equals the
mean flux, but for a symmetric form its error is only the product of the two solutions' errors in
the energy norm. So a few iterations give many digits.
"""

import math
from copy import copy
from dataclasses import replace
from functools import cached_property, partial

import numpy as np
from petsc4py import PETSc

from lod_fenicsx.errors import ConvergenceError, InputError
from lod_fenicsx.forms import symbolic
from lod_fenicsx.forms.activity import conducting_cells
from lod_fenicsx.forms.checks import check_residual
from lod_fenicsx.forms.composition import gradient_basis
from lod_fenicsx.forms.equation import Equation
from lod_fenicsx.forms.space import FineSpace, check_space
from lod_fenicsx.forms.tensors import are_fluids, check_definite, mean_flux, tensors_of
from lod_fenicsx.homogenization.box import MeshedBox, box_for
from lod_fenicsx.homogenization.fields import Fields, Show
from lod_fenicsx.homogenization.loads import Loads
from lod_fenicsx.homogenization.mesh_error import approximation_of
from lod_fenicsx.homogenization.phases import Census
from lod_fenicsx.homogenization.sample import (
    EffectiveTensor,
    Experiment,
    HomogenizationSample,
    LoadResult,
    check_boundary,
)
from lod_fenicsx.kernels.tensors import definite_traces
from lod_fenicsx.linear.choice import Work
from lod_fenicsx.linear.matrix import FineMatrix
from lod_fenicsx.linear.rounding import Action
from lod_fenicsx.linear.solver import Iterate, KrylovFailure, LinearSolver
from lod_fenicsx.linear.space import BatchedSpace
from lod_fenicsx.linear.voxels.faces import FaceMatrix
from lod_fenicsx.linear.voxels.matrix import VoxelSpace
from lod_fenicsx.mesh.lattice import Lattice, lattice_of
from lod_fenicsx.mesh.slab import Slab
from lod_fenicsx.mesh_error.estimate import estimate, without_failing
from lod_fenicsx.precision import EPSILON, LEAST_ERROR, MOST_PASSES
from lod_fenicsx.runtime.parallel import anywhere, combined, fail_together
from lod_fenicsx.solver.approximations import Truth
from lod_fenicsx.solver.task import Task

# A solve takes this many iterations before it trusts the least eigenvalue that it has seen.
_FEWEST_ITERATIONS = 3
# Tensors in one voxel count as equal within this share, since meshes from files have few digits.
_ALIKE = 1e-7


class LinearSample(HomogenizationSample):
    """A sample on a mesh, with its matrix at u = 0. Its methods are collective.

    Args:
        labels: The user's label of each child of the local cells, by which tensors are summed.
        mesh_error: The value of `output.mesh_error`.
        truth: What the form stands for, if its Functions are samples of formulas.
    """

    def __init__(
        self,
        task: Task,
        boundary: str,
        labels: np.ndarray | None = None,
        mesh_error: str | bool = False,
        truth: Truth | None = None,
    ) -> None:
        self._wanted, self._truth = mesh_error, truth or Truth.of(task.forms.F)
        PETSc.garbage_cleanup(task.hierarchy.comm)
        self.task, self.equation = task, _flux_equation(task, boundary)
        equation, hierarchy = self.equation, self.equation.space.hierarchy
        conducts = conducting_cells(equation)
        self.box, self._space = MeshedBox(equation.space, conducts), BatchedSpace(equation.space)
        basis = gradient_basis(equation.space.components, hierarchy.pattern.dim)
        inside = np.ones_like(conducts) if hierarchy.active is None else hierarchy.active
        new_census = partial(Census, hierarchy.comm, basis, self.box.size.prod())
        census, traces = new_census(), np.empty(conducts.shape)

        def elements(cells: np.ndarray, symmetrize: bool = False) -> np.ndarray:
            matrices = self._elements(cells)
            both = matrices + matrices.mT if symmetrize else matrices
            tensors = tensors_of(hierarchy, both, cells)
            tensors /= 1 + symmetrize
            traces[cells] = definite_traces(tensors, len(basis)) + are_fluids(tensors, basis)
            if (traces[cells] > 0)[conducts[cells]].all():
                volumes, own = hierarchy.mesh.quadrature.volumes(cells), inside[cells]
                own_labels = None if labels is None else labels[cells][own]
                census.add(tensors[own], volumes[own], own_labels)
            return matrices

        self._matrix = self._space.assemble(elements, with_means=True)
        if not self._matrix.is_symmetric:
            # The first pass took the cells' tensors to be symmetric, which is nearly always right.
            census = new_census()
            for cells in hierarchy.chunks():
                elements(cells, symmetrize=True)
        solid = replace(hierarchy, active=conducts)
        with fail_together(hierarchy.comm):
            check_definite(solid, traces, equation.flux_jacobian.reads(equation.u))
        action = Action(equation, symbolic.gradient_jacobian(equation.flux_form, equation.u), solid)
        self._unassembled = action.in_place_of(self._matrix, equation.space.zeros())
        is_porous = anywhere(hierarchy.comm, (~conducts & inside).any())
        super().__init__(boundary, self._find_loads(), census, is_porous, self._matrix.is_symmetric)
        self.element = f"degree {hierarchy.element.degree}"
        symbolic.release_traversers()

    def solve(self, tolerance: float, show: Show | None = None) -> EffectiveTensor:
        if show is not None and self.is_symmetric:
            # The tensor's error is the square of the fields' error.
            tolerance = min(max(tolerance**2, LEAST_ERROR), tolerance)
        found = self._find_tensor(tolerance)
        if show is None and not self._wanted:
            return found
        # These are made only now, so that their memory does not add to the preconditioner's.
        results = []
        self.estimate = "full" if self._wanted else None
        for load, result in enumerate(found.results):
            if load == 0 or self.boundary == "insulated":
                space = self.box.bearing_space(self.boundary, load, self.is_loose)[0]
            squares = self._mesh_errors(load, space, result.values) if self._wanted else None
            if squares is not None:
                whole = combined(self.box.whole.comm, squares.sum())
                result = result._replace(mesh_error=math.sqrt(whole))
            results.append(result)
            if show is not None:
                show(self._fields(load, space, result.values, squares))
        return found._replace(results=results)

    def _mesh_errors(
        self, load: int, space: FineSpace | None, solution: np.ndarray | None
    ) -> np.ndarray | None:
        """Return the square of the mesh's relative error on each local coarse cell, if known."""
        if space is None or solution is None:
            return np.zeros(self.box.whole.hierarchy.cell_count)
        linear = self.box.linear(unit := self.loads.units[load])
        parts = linear, self._space.unbatched(solution) - linear
        of = approximation_of(self.equation, space, unit, parts, self._truth)
        make = partial(estimate, of, repeats=len(self.loads.units))
        found = without_failing(make, str(self._wanted), space.comm)
        if found is None or found.richer is None:
            self.estimate = None if found is None else self.estimate and "quick"
        return None if found is None else found.squares

    def _find_tensor(self, tolerance: float) -> EffectiveTensor:
        work = Work(self.task.method.linear_solver, is_one_matrix=self.boundary == "insulated")
        solver = LinearSolver(self.task.options, work)

        def set_up(axis: int) -> Experiment | None:
            solver.forget()
            space, spans = self.box.bearing_space(self.boundary, axis, self.is_loose)
            if space is None:
                return None
            solver.set_up(self.matrix_on(space))

            def solve_load(load: int) -> LoadResult | None:
                # With a copy, a load's result does not depend on what earlier solves have seen.
                own = self._tolerance_for(load, tolerance)
                return self._find_solution(load, space, copy(solver), own)

            return Experiment(spans, solve_load, solver.name)

        try:
            return self._solve_loads(set_up, tolerance, None)
        except ConvergenceError as error:
            raise ConvergenceError(f"{error}{solver.conditioning.advice(tolerance)}") from None

    def matrix_on(self, space: FineSpace) -> FineMatrix:
        """Return the matrix at u = 0 with the fixed nodes and the active cells of a space of w."""
        return replace(self._matrix, space=BatchedSpace(space))

    def crosses(self) -> np.ndarray:
        return self.box.crosses()

    def solid_voxels(self) -> tuple[Slab, np.ndarray] | None:
        if (lattice := self._lattice) is None:
            return None
        (conducts,), spread = lattice.on_voxels(self.box.conducts[:, :, None])
        return None if spread else (lattice.slab, conducts)

    def face_matrix(self) -> FaceMatrix | None:
        hierarchy, dim = self.box.whole.hierarchy, len(self.box.size)
        if self.box.whole.components > 1 or not self.is_symmetric or not (lattice := self._lattice):
            return None
        diagonals, is_unfit = np.zeros((*self.box.conducts.shape, dim)), False
        is_diagonal = np.equal(*np.triu_indices(dim))
        for cells in hierarchy.chunks():
            matrices = self._elements(cells)
            tensors = tensors_of(hierarchy, matrices, cells)
            diagonals[cells] = tensors[..., is_diagonal]
            doubt = np.abs(tensors[..., ~is_diagonal]).max(axis=2) > _ALIKE * tensors.max(axis=2)
            if lattice.is_mesh:
                # With one diagonal tensor in a voxel, all its corners are equally stiff.
                corners = matrices.diagonal(0, 2, 3)[..., : 2**dim]
                doubt |= np.ptp(corners, axis=2) > _ALIKE * corners.max(axis=2)
            is_unfit |= bool(doubt.any())
        coefficients, spread = lattice.on_voxels(diagonals)
        if anywhere(hierarchy.comm, is_unfit) or spread > _ALIKE:
            return None
        units = np.array([np.diag(unit) for unit in np.eye(dim)])[:, None, :, None]
        return FaceMatrix(VoxelSpace(lattice.slab, 1), units, coefficients)

    @cached_property
    def _lattice(self) -> Lattice | None:
        return lattice_of(self.box.whole.hierarchy)

    def _elements(self, cells: np.ndarray) -> np.ndarray:
        zero = np.zeros((len(cells), self.box.whole.element.node_count))
        matrices = self.equation.flux_jacobian.elements(cells, {self.equation.u: zero})
        matrices[~self.box.conducts[cells]] = 0.0
        return matrices

    def _fields(
        self,
        load: int,
        space: FineSpace | None = None,
        solution: np.ndarray | None = None,
        squares: np.ndarray | None = None,
    ) -> Fields:
        """Return a load's fields, on any slab of voxels. Without a solution, no cell is active."""
        whole, lattice = self.box.whole, self._lattice
        u, active = self.box.linear(self.loads.units[load]), np.zeros_like(self.box.conducts)
        if space is not None and solution is not None:
            active = ~active if space.hierarchy.active is None else space.hierarchy.active
            is_idle = False if space.inactive_nodes is None else space.inactive_nodes
            u = np.where(is_idle, u, self._space.unbatched(solution))

        def element_vectors(cells: np.ndarray) -> np.ndarray:
            by_child = u[cells][:, whole.element.dofmap]
            return np.einsum("ckab,ckb->cka", self._elements(cells), by_child)

        flux = mean_flux(whole, element_vectors) * active[:, :, None, None]
        shape = flux.shape[2:]
        errors = None
        if squares is not None:
            errors = np.sqrt(squares / active.shape[1])[:, None].repeat(active.shape[1], axis=1)
        if lattice is None or not lattice.is_mesh:
            on_cells = flux.reshape(-1, *shape), active.ravel()
            errors = None if errors is None else errors.ravel()
            return Fields(self.loads, load, whole, u, *on_cells, errors)
        slab = lattice.slab
        on_nodes = np.moveaxis(slab.nodes(lattice.on_nodes(whole.by_node(u))), 0, -1)
        flux = slab.inside(lattice.on_voxels(flux.reshape(*active.shape, math.prod(shape)))[0])
        flux = np.moveaxis(flux, 0, -1).reshape(*slab.voxels, *shape)
        (active,), _ = lattice.on_voxels(active[:, :, None])
        if errors is not None:
            errors = slab.inside(lattice.on_voxels(errors[:, :, None])[0][0])
        return Fields(self.loads, load, slab, on_nodes, flux, slab.inside(active), errors)

    def _energies(self, results: list[LoadResult]) -> np.ndarray:
        matrix = self._unassembled if any(one.restarts for one in results) else self._matrix
        solutions = [self._space.zeros() if one.values is None else one.values for one in results]
        products = map(matrix.multiply, solutions)
        energies = np.transpose([[self._space.dot(v, r) for v in solutions] for r in products])
        return (energies + energies.T) / 2 if self.is_symmetric else energies

    def _find_loads(self) -> Loads:
        """Return strains if the law gives a rotation no energy, and otherwise gradients."""
        count, dim = self.box.whole.components, len(self.box.size)
        if 1 < count == dim:
            generic = np.triu(2 + np.sin(np.arange(dim * dim)).reshape(dim, dim))
            motions = (self.box.linear(generic + sign * generic.T) for sign in (-1, 1))
            turned, strained = (
                self._space.dot(u, self._matrix.multiply(u))
                for u in map(self._space.batched, motions)
            )
            if abs(turned) <= 1e-9 * strained:
                return Loads.of_strains(dim)
        return Loads.of_gradients(count, dim)

    def _find_solution(
        self, load: int, fine: FineSpace, solver: LinearSolver, tolerance: float
    ) -> LoadResult | None:
        """Solve until the energy is known well enough. Return None if the sample gives way.

        The first pass rounds the energy by up to ε uᵀDu. If that is too much, further passes start
        from the true residual, and what the last one changes counts as its error.
        """
        space, floor = self._space, self.least_energy
        u = self.box.linear(self.loads.units[load])
        if fine.inactive_nodes is not None:
            # The matrix still has the pieces that are cut off. A constant has no flux.
            u[fine.inactive_nodes] = 0.0
        u = space.batched(u)
        energy, error = 0.0, math.inf

        def is_accurate(state: Iterate) -> bool:
            nonlocal energy, error
            energy, rest = -space.dot(u, state.residual), state.energy_bound()
            error = rest / max(energy, noise) if max(energy, noise) > floor else 0.0
            error = error if matrix.is_symmetric else math.sqrt(error / state.least_eigenvalue)
            # The least eigenvalue shows only after some iterations.
            is_known = passes or state.iterations >= _FEWEST_ITERATIONS or rest <= max(floor, noise)
            return error <= tolerance and bool(is_known)

        for passes in range(MOST_PASSES):
            matrix = self._unassembled if passes or solver.conditioning.is_extreme else self._matrix
            r = -matrix.multiply(u)
            energy = before = -space.dot(u, r)
            error = math.inf
            noise = EPSILON * (before if passes else space.dot(u, matrix.diagonal * u))
            try:
                solver.solve(matrix, (u, r, solver.precondition(r, space.zeros())), is_accurate)
            except KrylovFailure:
                error = error if error > tolerance else math.inf
            if not error <= tolerance:
                break
            doubt = abs(before - energy) if passes else noise
            error = 0.0 if energy + doubt <= floor else error + doubt / max(energy, noise)
            if error <= tolerance:
                return LoadResult(u, error, solver.iterations, passes) if energy > floor else None
        raise ConvergenceError(
            f"The solve for the load {self.loads.names[load]} has stopped at an estimated "
            f"error of {error:.1e}. Lower the contrast, or raise the tolerance."
        )


def _flux_equation(task: Task, boundary: str) -> Equation:
    """Compile F on the whole box, and refuse any term beside the flux. Collective."""
    forms, V = task.forms, task.forms.u.function_space
    check_boundary(boundary, V.dofmap.bs)
    check_space(V, task.hierarchy, [])
    space = FineSpace(V, box_for(task.hierarchy, boundary), [])
    check_residual(forms.F, forms.u)
    equation = Equation(forms, space, task.compiler)
    equation.check_finite()
    rest = symbolic.without_flux(equation.form)
    has_more = equation.u in rest.coefficients()
    if not (has_more or rest.empty()):
        has_more = anywhere(space.comm, space.vectors(equation.compile(rest), {}).any())
    if has_more:
        raise InputError(
            "Effective properties belong to the flux alone, but F has a source, a reaction or a "
            "boundary term. Leave those out."
        )
    return equation
