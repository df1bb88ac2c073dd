"""What a solve did."""

from collections.abc import Mapping
from dataclasses import dataclass, field


@dataclass(frozen=True, kw_only=True)
class Report:
    """The record of one `solve` or `advance`. All ranks agree, except in the times.

    Attributes:
        converged: Whether Newton's method converged and the `tolerance` was reached.
        dofs: The free `coarse` and `fine` unknowns. Spectral modes count among the coarse ones.
        solve_in: `basis` if the paper's method has found the solution, and otherwise `fine`.
        start: `basis` if the solve began with the paper's method, and otherwise `guess`.
        linear_solver: `direct`, `multigrid`, `stars` or `amg`, if one has run on the fine mesh.
        reason: Which method and which linear solver were chosen and why, in words.
        layers: m, or 0 if a solve to a tolerance did without patches.
        corrector_solver: `condensed` or `petsc`.
        interpolation: `l2` or `weighted`.
        newton_iterations: Steps of the solve in the multiscale basis, before any sweeps. A solve
            without a basis gives its steps on the fine mesh here and in the next two fields.
        residual_norms: The coarse residual's Euclidean norm at each iterate of that solve.
        jacobians: The coarse Jacobians that were assembled. Other steps reused a factorization.
        computed_cells: The cells whose part of `problem.basis` was computed, with repeats.
            Patch solves for boundary data and sources do not count.
        linearization_error: A bound of η_lin. Only the first solve on a basis computes it.
        relative_linearization_error: The bound of η_lin divided by the flux's L² norm.
        cascade_errors: The estimated error of each round in the basis, if there may be several.
        estimated_error: The solver's error: the relative H¹ distance to the fine solution, if it
            was estimated. `mesh_error()` gives the error of that solution itself.
        estimated_flux_error: The largest error of an outflow over the largest outflow.
        fallback: Whether the plain fine solve had to finish the job.
        krylov_iterations: The iterations on the fine mesh, for the estimate or in all sweeps. A
            solve with the factors of a small problem counts as one.
        sweeps: How many Newton steps on the fine mesh led to the tolerance, or to a solution after
            Newton's method had failed in the basis.
        sweep_errors: The estimated error before each sweep and after the last.
        checked: Whether the solution was compared with the fine problem. In time, the last step's.
        steps: The time steps that were taken, without those that were taken back.
        checked_steps: How many of those steps were solved or checked on the fine mesh.
        learned_functions: How many functions the learned space has beside the hats or the basis.
        seconds: Wall time by stage.

    Example:
        >>> meshes = lod.NestedMesh(mesh.create_unit_square(MPI.COMM_SELF, 4, 4), 4)
        >>> V = fem.functionspace(meshes.fine, ("Lagrange", 1))
        >>> u, v = fem.Function(V), ufl.TestFunction(V)
        >>> F = (ufl.dot(ufl.grad(u), ufl.grad(v)) + (u - 1) * v) * ufl.dx
        >>> problem = lod.MultiscaleProblem(F, u, meshes)
        >>> u = problem.solve()
        >>> problem.report.converged, problem.report.dofs
        (True, {'coarse': 25, 'fine': 289})
    """

    converged: bool
    dofs: Mapping[str, int]
    layers: int
    corrector_solver: str
    solve_in: str = "fine"
    start: str = "basis"
    linear_solver: str | None = None
    reason: str = ""
    interpolation: str | None = None
    newton_iterations: int = 0
    residual_norms: tuple[float, ...] = ()
    jacobians: int = 0
    computed_cells: int = 0
    linearization_error: float | None = None
    relative_linearization_error: float | None = None
    cascade_errors: tuple[float, ...] = ()
    estimated_error: float | None = None
    estimated_flux_error: float | None = None
    fallback: bool = False
    krylov_iterations: int = 0
    sweeps: int = 0
    sweep_errors: tuple[float, ...] = ()
    checked: bool = False
    steps: int = 0
    checked_steps: int = 0
    learned_functions: int = 0
    seconds: Mapping[str, float] = field(default_factory=dict)
