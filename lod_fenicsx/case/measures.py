"""The numbers of a solution: norms, outflows, integrals, maxima and errors."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from scipy import sparse

from lod_fenicsx.case.model import Model, ModelForms
from lod_fenicsx.case.outputs import Outputs
from lod_fenicsx.case.points import Probes
from lod_fenicsx.forms import symbolic
from lod_fenicsx.forms.domains import as_dolfinx_sees_it
from lod_fenicsx.forms.quadrature import with_higher_rules
from lod_fenicsx.forms.space import FineSpace
from lod_fenicsx.mesh.hierarchy import Hierarchy
from lod_fenicsx.mesh_error.estimate import Finding
from lod_fenicsx.nonlinear.plain import solve_fine
from lod_fenicsx.runtime.parallel import combined
from lod_fenicsx.runtime.petsc_options import PetscOptions
from lod_fenicsx.solver.approximations import Truth
from lod_fenicsx.solver.solver import Solver

ERRORS = ("h1", "l2", "macro_l2")


class Measures:
    """Finds the numbers of a model's present u, in one scheme. Its methods are collective.

    Args:
        prepare: Returns an equivalent form that is compiled in the place of a form ∫ inflow.

    Attributes:
        inflows: The forms ∫ inflow that are not zero, by `on` and component.
        integrals: The form of each entry of `output.integrals` that is not zero, by its name and
            its index, which is () for a scalar.
    """

    def __init__(
        self,
        model: Model,
        forms: ModelForms,
        outputs: Outputs,
        prepare: Callable[[Any], ufl.Form] = lambda f: f,
    ) -> None:
        self._model, self._outputs = model, outputs
        self.inflows = {key: form for key, form in forms.inflows.items() if not form.empty()}
        self.inflows_read_u = any(model.u in f.coefficients() for f in self.inflows.values())
        integrals = {
            (name, index): model.integral(integrand[index] if index else integrand)
            for name, integrand in outputs.integrands.items()
            for index in np.ndindex(integrand.ufl_shape)
        }
        self.integrals = {key: form for key, form in integrals.items() if not form.empty()}
        self._inflow_values = _Functionals(self.inflows, prepare)
        self._integral_values = _Functionals(self.integrals, symbolic.lowered)

    def describe(
        self, space: FineSpace, outflows: Sequence[float], upscaled: np.ndarray | None = None
    ) -> dict[str, Any]:
        """Return the `solution` or `reference` entry of the summary, from a solver's outflows.

        A coarse u has no use for formulas in its gradient, so they take `upscaled` if it is given.
        """
        u = space.read(self._model.u)
        fluxes = self.boundary_fluxes(space, outflows)
        least, most = space.value_range(u)
        with nullcontext() if upscaled is None else self._at(space, upscaled):
            named = {
                "integrals": self._by_name(self._integral_values(space.hierarchy)),
                "maxima": self._outputs.maxima(space),
            }
        return {
            "h1_seminorm": float(space.norms.seminorms(u)[0]),
            "l2_norm": float(space.norms.l2_norms(u)[0]),
            "min": space.for_users(least),
            "max": space.for_users(most),
            **({"probes": probes} if (probes := self._model.probes(space)) else {}),
            "boundary_flux": {on: space.for_users(flux) for on, flux in fluxes.items()},
            **{key: values for key, values in named.items() if values},
        }

    def boundary_fluxes(self, space: FineSpace, outflows: Sequence[float]) -> dict[str, np.ndarray]:
        """Return each component's outflow by `on`: the solver's outflows, less the inflows."""
        return self._by_place(space, outflows, self._inflow_values(space.hierarchy))

    def changes(self, found: Finding, truth: Truth) -> dict[str, Any]:
        """Return by how much the full estimate changes the outflows, probes and integrals."""
        model, space, richer = self._model, found.space, found.richer
        assert richer is not None
        w = richer.function

        def of(forms: dict[Any, ufl.Form], before: dict[Any, float]) -> dict[Any, float]:
            raised = {
                k: with_higher_rules(ufl.replace(f, {model.u: w}), 2) for k, f in forms.items()
            }
            after = _Functionals(raised, truth.with_exact_data)(richer.space.hierarchy)
            return {key: after[key] - before[key] for key in after.keys() & before.keys()}

        with self._at(space, found.u):
            reading_u = {key: f for key, f in self.inflows.items() if model.u in f.coefficients()}
            inflows = of(reading_u, self._inflow_values(space.hierarchy))
            integrals = of(self.integrals, self._integral_values(space.hierarchy))
            before = model.probes(space)
        after = Probes(model.case.output.probes or {}, w, model.hierarchy)(richer.space)
        outflows = richer.outflow_changes[: len(model.conditions.places) * space.components]
        fluxes = self._by_place(space, outflows.tolist(), inflows)
        return {
            "boundary_flux": {on: space.for_users(flux) for on, flux in fluxes.items()},
            "probes": {name: np.subtract(after[name], before[name]).tolist() for name in after},
            "integrals": self._by_name(integrals),
        }

    @contextmanager
    def _at(self, space: FineSpace, values: np.ndarray) -> Iterator[None]:
        """Give the model's u other values for a while."""
        u, kept = self._model.u, self._model.u.x.array.copy()
        try:
            space.write(space.filled(values), u)
            yield
        finally:
            u.x.array[:] = kept

    def _by_place(
        self, space: FineSpace, outflows: Sequence[float], inflows: dict[Any, float]
    ) -> dict[str, np.ndarray]:
        model = self._model
        sums = {str(entry.on): np.zeros(space.components) for entry in model.case.boundary}
        by_place = np.reshape(outflows, (-1, space.components))
        for on, outflow in zip(model.conditions.places, by_place, strict=True):
            if on is not None:
                sums[on] += outflow
        for (on, component), inflow in inflows.items():
            sums[on][component] -= inflow
        return sums

    def _by_name(self, integrals: dict[Any, float]) -> dict[str, Any]:
        sums = {name: np.zeros(f.ufl_shape) for name, f in self._outputs.integrands.items()}
        for (name, index), value in integrals.items():
            sums[name][index] = value
        return {name: value.tolist() for name, value in sums.items()}

    def solve_reference(self, solver: Solver, guess: np.ndarray) -> tuple[np.ndarray, dict]:
        """Return the plain fine solution and its description. The model's u is left as it was."""
        u, space, outflows = self._model.u, solver.space, list[float]()

        def solve(guess: np.ndarray) -> np.ndarray:
            space.write(guess, u)
            options = PetscOptions("reference_")
            outflows[:] = solve_fine(solver.equation.F, u, space.fixed.bcs, options, space=space)
            return space.read(u)

        with self._at(space, guess):
            reference = solver.at_the_mean(guess, solve)
            space.write(reference, u)
            count = len(self._model.conditions.bcs) * space.components
            return reference, self.describe(space, outflows[:count])


class _Functionals:
    """Gives the values of some scalar forms on the active cells. Collective."""

    def __init__(self, forms: dict[Any, ufl.Form], prepare: Callable[[Any], ufl.Form]) -> None:
        self._forms, self._prepare = forms, prepare
        self._compiled: tuple[Hierarchy | None, dict[Any, fem.Form]] = None, {}

    def __call__(self, hierarchy: Hierarchy) -> dict[Any, float]:
        if self._compiled[0] is not hierarchy:
            forms = {key: self._prepare(form) for key, form in self._forms.items()}
            seen = {key: as_dolfinx_sees_it(form, hierarchy) for key, form in forms.items()}
            self._compiled = hierarchy, {k: fem.form(f) for k, f in seen.items() if not f.empty()}
        compiled = self._compiled[1].items()
        return {key: combined(hierarchy.comm, fem.assemble_scalar(form)) for key, form in compiled}


def solution_errors(solver: Solver, reference: np.ndarray) -> dict[str, float]:
    """Return the relative errors of a solver's last solution. Collective."""
    solution, space = solver.solution, solver.space
    coarse = space.prolong(solver.methods.paper.coarse_part(solution))
    errors = relative_errors(space, reference, solution.u, coarse)
    if solver.task.method.formulation == "petrov_galerkin":
        upscaled = relative_errors(space, reference, solution.upscaled, coarse)
        errors |= {"upscaled_h1": upscaled["h1"], "upscaled_l2": upscaled["l2"]}
    return errors


def relative_errors(
    space: FineSpace, reference: np.ndarray, u: np.ndarray, coarse_part: np.ndarray
) -> dict[str, float]:
    """Return the paper's e_LOD (`h1`) and e_H (`macro_l2`), and the L² error. Collective.

    Where the reference's norm is zero, the error is absolute. Of several fields, the worst counts.
    """
    errors = []
    for exact, fine, coarse in zip(*map(space.by_field, (reference, u, coarse_part)), strict=True):
        h1_error, h1 = space.norms.seminorms(exact - fine, exact)
        l2_error, macro_error, l2 = space.norms.l2_norms(exact - fine, exact - coarse, exact)
        h1 = h1 if h1 * space.topology.extent.min() > 1e-11 * l2 else 1.0
        errors.append([h1_error / h1, l2_error / (l2 or 1.0), macro_error / (l2 or 1.0)])
    return dict(zip(ERRORS, np.max(errors, axis=0).tolist(), strict=True))


def best_approximation(space: FineSpace, u: np.ndarray) -> np.ndarray:
    """Return the coarse function with u's boundary values that is nearest in L². Collective."""
    from scipy.sparse.linalg import spsolve

    hierarchy, rule = space.hierarchy, space.hierarchy.mesh.quadrature
    loads = np.zeros(space.topology.cell_vertices.shape)
    masses = np.zeros((*loads.shape, loads.shape[1]))
    hats = rule.hats.reshape(-1, loads.shape[1])
    for cells in hierarchy.chunks():
        values = np.tensordot(u[cells][:, space.element.dofmap], rule.shapes, (2, 1))
        weights = np.broadcast_to(rule.determinants(cells) * rule.weights, values.shape)
        if hierarchy.active is not None:
            weights = weights * hierarchy.active[cells, :, None]
        weighted = weights.reshape(len(cells), 1, -1) * hats.T
        loads[cells] = (weighted @ values.reshape(len(cells), -1, 1))[:, :, 0]
        masses[cells] = weighted @ hats
    gathered = space.comm.allgather((masses, space.topology.cell_vertices))
    masses, vertices = (np.concatenate(part) for part in zip(*gathered, strict=True))
    rows, columns = np.broadcast_arrays(vertices[:, :, None], vertices[:, None, :])
    mass = sparse.csr_array((masses.ravel(), (rows.ravel(), columns.ravel())))
    x, free = space.fixed.at_vertices(u), np.flatnonzero(~space.fixed.vertices)
    load = space.topology.vertex_sums(loads) - mass @ x
    if len(free):
        x[free] = spsolve(mass[free][:, free].tocsc(), load[free])
    return space.prolong(x)
