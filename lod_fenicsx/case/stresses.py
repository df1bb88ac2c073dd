"""The stress of an elastic body, for ParaView."""

import numpy as np
import ufl

from lod_fenicsx.case.model import Model
from lod_fenicsx.forms import symbolic
from lod_fenicsx.forms.cell_form import CellForm
from lod_fenicsx.forms.equation import Equation
from lod_fenicsx.solver.solver import Solver


class Stresses:
    """For a case with one component for each axis. Its methods are collective."""

    def __init__(self, model: Model, solver: Solver) -> None:
        self._model, self._solver = model, solver
        self._compiled: tuple[Equation, CellForm | None] | None = None

    def fields(self, u: np.ndarray, flux: np.ndarray) -> dict[str, np.ndarray]:
        """Cauchy's stress and that of von Mises on each local fine cell, from the mean flux."""
        space, dim = self._solver.space, flux.shape[1]
        hierarchy, across = space.hierarchy, self._across
        stress = np.zeros((len(u), space.pattern.child_count, 3, 3))
        stress[..., :dim, :dim] = flux.reshape(*stress.shape[:2], dim, dim)
        is_finite_strain = self._solver.fine.has_finite_strains
        for cells in hierarchy.chunks():
            own = stress[cells[0] : cells[-1] + 1]
            if across is not None:
                integrals = across.elements(cells, {self._model.u: u[cells]}).sum(axis=2)
                own[..., 2, 2] = integrals / hierarchy.quadrature.volumes(cells)
            if is_finite_strain:
                # The flux is then the first Piola stress P, and Cauchy's is P Fᵀ / det F.
                F = np.eye(3) + np.pad(space.gradients(u, cells), [(0, 0)] * 2 + [(0, 3 - dim)] * 2)
                own[:] = own @ F.mT / np.linalg.det(F)[..., None, None]
        flat = stress.reshape(-1, 3, 3)
        deviator = flat - np.einsum("kii->k", flat)[:, None, None] / 3 * np.eye(3)
        return {"stress": flat, "von_mises": np.sqrt(1.5 * (deviator**2).sum(axis=(1, 2)))}

    @property
    def _across(self) -> CellForm | None:
        equation = self._solver.equation
        if self._compiled is None or self._compiled[0] is not equation:
            self._compiled = equation, self._compile()
        return self._compiled[1]

    def _compile(self) -> CellForm | None:
        model, stress = self._model, self._model.stress_across_the_plane()
        if stress is None or isinstance(stress, ufl.classes.Zero):
            return None
        form = stress * ufl.TestFunction(model.V)[0] * model.dx
        return self._solver.equation.compile(symbolic.lowered(form))
