"""The effective tensor of the law linearized at zero.

With u_j the solution under the unit gradient j, it is K_ij = a(u_j, u_i) / volume. That equals the
mean flux, but for a symmetric form its error is only the product of the two solutions' errors in
the energy norm. So a few iterations give many digits.
"""

import math
from collections.abc import Iterator
from copy import copy
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from lod_fenicsx.errors import ConvergenceError
from lod_fenicsx.forms.composition import gradient_basis
from lod_fenicsx.forms.equation import Equation
from lod_fenicsx.forms.symbolic import gradient_jacobian
from lod_fenicsx.forms.tensors import are_fluids, check_definite, mean_flux, tensors_of
from lod_fenicsx.homogenization.fields import Fields
from lod_fenicsx.homogenization.loads import Loads
from lod_fenicsx.homogenization.phases import Census
from lod_fenicsx.homogenization.sample import Experiment, Sample
from lod_fenicsx.homogenization.tensor import Tested
from lod_fenicsx.kernels.tensors import definite_traces
from lod_fenicsx.linear.choice import Work
from lod_fenicsx.linear.matrix import BatchedSpace
from lod_fenicsx.linear.rounding import Action, Conditioning
from lod_fenicsx.linear.solver import Iterate, KrylovFailure, LinearSolver
from lod_fenicsx.linear.voxels.faces import FaceMatrix
from lod_fenicsx.linear.voxels.matrix import VoxelSpace
from lod_fenicsx.mesh.lattice import Lattice, lattice_of
from lod_fenicsx.mesh.slab import Slab
from lod_fenicsx.precision import EPSILON, MOST_PASSES
from lod_fenicsx.runtime import progress
from lod_fenicsx.runtime.parallel import anywhere, fail_together
from lod_fenicsx.runtime.petsc_options import PetscOptions

# A solve takes so many iterations before it trusts the least eigenvalue that it has seen.
_FEWEST_ITERATIONS = 3
# Tensors that differ by less than this share are the same. Meshes from files have few digits.
_ALIKE = 1e-7


class LinearSample(Tested):
    """The sample's matrix at zero, and its solutions. Its methods are collective.

    Args:
        labels: A number for each child of the local cells, by which they are summed up.

    Attributes:
        solutions: u_j of each load in batched form. It is zero if the load meets no resistance.
        conditioning: That of the last experiment's matrix.
    """

    def __init__(
        self, equation: Equation, sample: Sample, labels: np.ndarray | None = None
    ) -> None:
        self.sample, self._equation, self._space = sample, equation, BatchedSpace(equation.space)
        hierarchy, form, conducts = (
            equation.space.hierarchy,
            equation.flux_jacobian,
            sample.conducts,
        )
        basis = gradient_basis(equation.space.components, len(sample.size))
        inside = np.ones_like(conducts) if hierarchy.active is None else hierarchy.active
        new_census = partial(Census, hierarchy.comm, basis, sample.size.prod())
        census, traces = new_census(), np.empty(conducts.shape)

        def elements(cells: np.ndarray, symmetric: bool = False) -> np.ndarray:
            matrices = self._elements(cells)
            both = matrices + matrices.mT if symmetric else matrices
            tensors = tensors_of(hierarchy, both, cells)
            tensors /= 1 + symmetric
            traces[cells] = definite_traces(tensors, len(basis)) + are_fluids(tensors, basis)
            if (traces[cells] > 0)[conducts[cells]].all():
                volumes, own = hierarchy.mesh.quadrature.volumes(cells), inside[cells]
                census.add(
                    tensors[own], volumes[own], None if labels is None else labels[cells][own]
                )
            return matrices

        self._matrix = self._space.assemble(elements, with_means=True)
        if not self._matrix.is_symmetric:
            # The cells' tensors were taken for symmetric ones, which is nearly always right.
            census = new_census()
            for cells in hierarchy.chunks():
                elements(cells, symmetric=True)
        with fail_together(hierarchy.comm):
            check_definite(replace(hierarchy, active=conducts), traces, form.reads(equation.u))
        bilinear = gradient_jacobian(equation.flux_form, equation.u)
        action = Action(equation, bilinear, replace(hierarchy, active=conducts))
        self._unassembled = action.in_place_of(self._matrix, equation.space.zeros())
        self.conditioning, self._is_rounded = Conditioning(), False
        is_porous, loads = anywhere(hierarchy.comm, (~conducts & inside).any()), self._find_loads()
        super().__init__(sample.boundary, loads, census, is_porous, self._matrix.is_symmetric)
        self.solutions = [self._space.zeros() for _ in loads.names]

    def experiment(self, axis: int) -> Experiment:
        """The one for a gradient along this axis."""
        return self.sample.experiment(axis, self.is_loose)

    def crosses(self) -> np.ndarray:
        return self.sample.crosses()

    def solid_voxels(self) -> tuple[Slab, np.ndarray] | None:
        if (lattice := self._lattice) is None:
            return None
        conducts = self.sample.conducts[:, :, None]
        if lattice.spread_in_voxels(1.0 * conducts):
            return None
        return lattice.slab.with_periodicity(self.boundary == "periodic"), lattice.on_voxels(
            conducts
        )[0]

    def face_matrix(self) -> FaceMatrix | None:
        hierarchy, dim = self.sample.whole.hierarchy, len(self.sample.size)
        if (
            self._space.fine.components > 1
            or not self.is_symmetric
            or (lattice := self._lattice) is None
        ):
            return None
        diagonals, is_unfit = np.zeros((*self.sample.conducts.shape, dim)), False
        is_diagonal = np.equal(*np.triu_indices(dim))
        for cells in hierarchy.chunks():
            matrices = self._elements(cells)
            tensors = tensors_of(hierarchy, matrices, cells)
            diagonals[cells] = tensors[..., is_diagonal]
            doubt = np.abs(tensors[..., ~is_diagonal]).max(axis=2) > _ALIKE * tensors.max(axis=2)
            if lattice.is_mesh:
                # With one diagonal tensor in a voxel, all its corners are equally stiff.
                corners = matrices.diagonal(0, 2, 3)
                doubt |= np.ptp(corners, axis=2) > _ALIKE * corners.max(axis=2)
            is_unfit |= bool(doubt.any())
        if anywhere(hierarchy.comm, is_unfit) or lattice.spread_in_voxels(diagonals) > _ALIKE:
            return None
        space = VoxelSpace(lattice.slab.with_periodicity(self.boundary == "periodic"), 1)
        units = np.array([np.diag(unit) for unit in np.eye(dim)])[:, None, :, None]
        return FaceMatrix(space, units, lattice.on_voxels(diagonals))

    def fields(self) -> Iterator[Fields]:
        """Those of each load, after `solve`. They are on a slab if the cells are voxels."""
        whole, lattice = self.sample.whole, self._lattice
        for group in self._groups():
            space = self.experiment(group[0]).space
            for k in group:
                u, active = (
                    self.sample.linear(self.loads.units[k]),
                    ~np.ones_like(self.sample.conducts),
                )
                if space is not None and not self.gives_way[k]:
                    active = ~active if space.hierarchy.active is None else space.hierarchy.active
                    is_idle = False if space.inactive_nodes is None else space.inactive_nodes
                    u = np.where(is_idle, u, self._space.unbatched(self.solutions[k]))
                flux = mean_flux(whole, partial(self._terms, u)) * active[:, :, None, None]
                if lattice is None or not lattice.is_mesh:
                    yield Fields(
                        self.loads, k, whole, u, flux.reshape(-1, *flux.shape[2:]), active.ravel()
                    )
                    continue
                slab, shape = lattice.slab, flux.shape[2:]
                u = np.moveaxis(slab.nodes(lattice.on_nodes(whole.by_node(u))), 0, -1)
                flux = slab.inside(lattice.on_voxels(flux.reshape(*active.shape, math.prod(shape))))
                flux = np.moveaxis(flux, 0, -1).reshape(*slab.voxels, *shape)
                yield Fields(
                    self.loads,
                    k,
                    slab,
                    u,
                    flux,
                    slab.inside(lattice.on_voxels(active[:, :, None])[0]),
                )

    def solve(self, tolerance: float, options: PetscOptions, wanted: str) -> np.ndarray:
        """The tensor, which is right to the tolerance and lies within its bounds.

        Args:
            wanted: The option `linear_solver`.
        """
        try:
            tensor = self._tensor(tolerance, options, wanted)
            self._check_bounds(tensor, tolerance)
        except ConvergenceError as error:
            raise ConvergenceError(f"{error}{self.conditioning.advice(tolerance)}") from None
        return tensor

    @cached_property
    def _lattice(self) -> Lattice | None:
        return lattice_of(self.sample.whole.hierarchy)

    def _elements(self, cells: np.ndarray) -> np.ndarray:
        equation = self._equation
        zero = np.zeros((len(cells), equation.space.element.node_count))
        matrices = equation.flux_jacobian.elements(cells, {equation.u: zero})
        matrices[~self.sample.conducts[cells]] = 0.0
        return matrices

    def _terms(self, u: np.ndarray, cells: np.ndarray) -> np.ndarray:
        """The element vectors of the flux."""
        corners = u[cells][:, self._equation.space.element.dofmap]
        return np.einsum("ckab,ckb->cka", self._elements(cells), corners)

    def _tensor(self, tolerance: float, options: PetscOptions, wanted: str) -> np.ndarray:
        sample, is_apart = self.sample, self.boundary == "insulated"
        solver = LinearSolver(options, Work(wanted, is_one_matrix=is_apart))
        try:
            for group in self._groups():
                self._solve(self.experiment(group[0]), group, tolerance, solver)
        finally:
            self.conditioning, self.linear_solver = solver.conditioning, solver.name
        del solver
        matrix = self._unassembled if self._is_rounded else self._matrix
        products = map(matrix.multiply, self.solutions)
        columns = [[self._space.dot(test, r) for test in self.solutions] for r in products]
        tensor = np.transpose(columns) / sample.size.prod()
        if is_apart:
            return np.diag(tensor.diagonal())
        return (tensor + tensor.T) / 2 if self._matrix.is_symmetric else tensor

    def _find_loads(self) -> Loads:
        """Strains if the law gives a rotation no energy, as in elasticity."""
        count, dim = self._space.fine.components, len(self.sample.size)
        if 1 < count == dim:
            generic = np.triu(2 + np.sin(np.arange(dim * dim)).reshape(dim, dim))
            turned, strained = (self._energy(generic + sign * generic.T) for sign in (-1, 1))
            if abs(turned) <= 1e-9 * strained:
                return Loads.of_strains(dim)
        return Loads.of_gradients(count, dim)

    def _energy(self, gradient: np.ndarray) -> float:
        u = self._space.batched(self.sample.linear(gradient))
        return self._space.dot(u, self._matrix.multiply(u))

    def _solve(
        self, experiment: Experiment, loads: list[int], tolerance: float, solver: LinearSolver
    ) -> None:
        fine, units = experiment.space, self.loads.units
        self.spans |= experiment.spans
        if fine is None:
            return
        space = BatchedSpace(fine)
        solver.set_up(replace(self._matrix, space=space))
        for k in loads:
            if units[k][:, experiment.spans].any():
                given = self.sample.linear(units[k])
                if fine.inactive_nodes is not None:
                    # The matrix still has the pieces that are cut off. A constant has no flux.
                    given[fine.inactive_nodes] = 0.0
                # With a copy, a load's result does not depend on what the others' solves have seen.
                self._find_solution(k, space.batched(given), copy(solver), tolerance)
            progress.advance("Loads", k + 1, len(units))
        solver.forget()

    def _find_solution(
        self, load: int, u: np.ndarray, solver: LinearSolver, tolerance: float
    ) -> None:
        """Improve u until its energy is known well enough, in spite of rounding.

        The first pass rounds the energy by up to ε uᵀDu. If that is too much, further passes start
        from the true residual, and what the last one changes counts as its error.
        """
        space, energy, error = self._space, 0.0, math.inf
        floor = self._least_energy()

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
            energy, error = (before := -space.dot(u, r)), math.inf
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
                break
        if not error <= tolerance:
            raise ConvergenceError(
                f"The solve for the load {self.loads.names[load]} has stopped at an estimated "
                f"error of {error:.1e}. Lower the contrast, or raise the tolerance."
            )
        self._is_rounded |= passes > 0
        self.errors[load], self.gives_way[load] = error, energy <= floor
        self.solutions[load] = u * (energy > floor)
