"""Chooses between the two estimates, and puts their result into numbers and words."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, TypeVar

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from lod_fenicsx.errors import ConvergenceError, InputError, TensorError, warn
from lod_fenicsx.forms import symbolic
from lod_fenicsx.forms.fronts import is_along_edges
from lod_fenicsx.forms.space import FineSpace
from lod_fenicsx.mesh.geometry import point_text
from lod_fenicsx.mesh_error.approximation import Approximation, has_data_at_points
from lod_fenicsx.mesh_error.full import RicherSolution, solve_richer
from lod_fenicsx.mesh_error.quick import quick_estimate
from lod_fenicsx.runtime.memory import spare_bytes
from lod_fenicsx.runtime.parallel import anywhere, combined
from lod_fenicsx.runtime.progress import log, silenced

Result = TypeVar("Result")

# The full estimate is cheap up to this many entries in the richer element matrices. It then takes
# about a second, as the start of the program does.
_CHEAP = 6e6
# A solve needs about this many bytes for each entry of its element matrices.
_BYTES_PER_ENTRY = 12
# An error below this gets no advice.
_NEGLIGIBLE = 1e-3
# An error that is spread over less than this share of the mesh sits at singular points.
_CONCENTRATED = 0.05


@dataclass(frozen=True, kw_only=True)
class MeshError:
    """How far the fine solution is from the solution of the differential equation.

    Attributes:
        kind: `full` after a solve of the next higher degree, and otherwise `quick`.
        energy: The relative error in the energy norm.
        field: The part of `energy` on each coarse cell. Their squares sum to its square.
        advice: Where the error sits and what would lower it, in words.
        boundary_flux: If full, by how much the higher degree changes each of `boundary_fluxes()`.
        probes, integrals: If full, the same for the named outputs of a case file.
        richer: If full, the solution of the higher degree, for any other comparison with u.

    Example:
        Linear elements miss a parabola by half of their length, relative to its energy.

        >>> meshes = lod.NestedMesh(mesh.create_unit_interval(MPI.COMM_SELF, 2), 5)
        >>> V = fem.functionspace(meshes.fine, ("Lagrange", 1))
        >>> w, v = ufl.TrialFunction(V), ufl.TestFunction(V)
        >>> bc = fem.dirichletbc(0.0, fem.locate_dofs_geometrical(V, lambda x: x[0] == 0), V)
        >>> problem = lod.LinearProblem(w.dx(0) * v.dx(0) * ufl.dx, v * ufl.dx, meshes, bcs=[bc])
        >>> u = problem.solve()
        >>> round(problem.mesh_error(full=True).energy, 3)
        0.05
    """

    kind: str
    energy: float
    advice: str
    boundary_flux: Any = None
    probes: Mapping[str, Any] | None = None
    integrals: Mapping[str, Any] | None = None
    richer: fem.Function | None = field(default=None, repr=False)
    field: fem.Function = field(repr=False)


@dataclass(frozen=True)
class Finding:
    """The result of either estimate.

    Attributes:
        u: The function whose error has been estimated.
        squares: The squared relative error on each local cell.
        spread: The share of the mesh over which the error is spread.
    """

    space: FineSpace
    u: np.ndarray
    squares: np.ndarray
    spread: float
    richer: RicherSolution | None = None

    def for_users(self, conditions: slice | list[int] = slice(None)) -> MeshError:
        """Return the public record, with the outflows of these conditions. Collective."""
        space, more = self.space, dict[str, Any]()
        if (richer := self.richer) is not None:
            changes = richer.outflow_changes.reshape(-1, space.components)[conditions]
            more = {"boundary_flux": space.for_users(changes), "probes": {}, "integrals": {}}
            more["richer"] = richer.function
        return MeshError(
            kind="quick" if richer is None else "full",
            energy=math.sqrt(combined(space.comm, self.squares.sum())),
            field=space.hierarchy.mesh.cell_function(np.sqrt(self.squares), "mesh_error"),
            advice=self._advice(),
            **more,
        )

    def _advice(self) -> str:
        topology, degree = self.space.topology, self.space.element.degree
        every = topology.gathered(self.squares)
        if every.sum() < _NEGLIGIBLE**2:
            return ""
        # Rounding must not choose among equal cells, or the place would depend on the ranks.
        place = point_text(topology.centres[np.argmax(every >= 0.99 * every.max())])
        if self.spread < _CONCENTRATED:
            return (
                f"It sits at a few points or lines, most of all in the coarse cell at {place}, as "
                "at a corner, a contact of two materials, a well or a front. There it falls only "
                "slowly with the refinement. Make the coarse mesh finer there, or round the corner."
            )
        cure = "Twice the refinement would halve it at best, and degree 2 usually does better."
        cure = cure if degree == 1 else "Twice the refinement would leave a quarter of it at best."
        return f"It is spread widely, and is largest in the coarse cell at {place}. {cure}"


def estimate(of: Approximation, kind: str, repeats: int = 1) -> Finding:
    """Make the "quick" or the "full" estimate. Collective.

    "auto" takes the full one if `repeats` of them are cheap.
    """
    space, obstacle = of.space, _obstacle_to_a_solve(of) or _lack_of_memory(of)
    if kind == "full" and obstacle:
        raise InputError(f"There is no full estimate of the mesh's error {obstacle}.")
    cells = len(space.topology.cells) * space.pattern.child_count
    is_cheap = not obstacle and repeats * cells * of.richer.dofmap.shape[1] ** 2 <= _CHEAP
    if kind == "full" or (kind == "auto" and is_cheap):
        try:
            with silenced():
                richer = solve_richer(of)
            return Finding(space, of.u, richer.squares, richer.spread, richer)
        except (ConvergenceError, TensorError) as error:
            if kind == "full":
                raise
            log.info(f"The mesh's error gets the quick estimate. {error}")
    return Finding(space, of.u, *quick_estimate(of))


def without_failing(make: Callable[[str], Result], kind: str, comm: MPI.Comm) -> Result | None:
    """Return `make(kind)`, or else `make("quick")`, or else None. Collective.

    A run must not lose its results because their error cannot be estimated, so this only warns.
    """
    # Other ranks would not know of one rank's lack of memory.
    failures = (InputError, ConvergenceError, *[MemoryError] * (comm.size == 1))
    if kind != "quick":
        try:
            return make(kind)
        except failures as error:
            warn(f"The mesh's error gets only the quick estimate. {error}")
    try:
        return make("quick")
    except failures as error:
        warn(f"The mesh's error could not be estimated. {error}")
        return None


def _obstacle_to_a_solve(of: Approximation) -> str | None:
    if is_along_edges(of.equation.form):
        return "for the lumped scheme, since degree 2 would oscillate"
    if any(map(has_data_at_points, symbolic.flux_part(of.form).integrals())):
        return "for a flux that is known only at quadrature points"
    return None


def _lack_of_memory(of: Approximation) -> str | None:
    cells, element = of.space.hierarchy.cell_count, of.richer
    entries = cells * element.dofmap.size * element.dofmap.shape[1]
    is_short = _BYTES_PER_ENTRY * entries > spare_bytes(of.space.comm)
    return "in the memory that is left" if anywhere(of.space.comm, is_short) else None
