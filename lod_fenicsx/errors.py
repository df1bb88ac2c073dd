"""The errors that the package raises on purpose, and its warnings."""

import os
import sys
import traceback
import warnings


class LodError(Exception):
    """The base class of the package's errors. Under MPI, every rank raises the same error.

    Example:
        >>> try:
        ...     lod.Curve([0.0], [1.0])
        ... except lod.LodError as error:
        ...     print(error)
        a curve needs 2 to 1,000,000 rows, not 1
    """


class InputError(LodError, ValueError):
    """The input cannot be used. The message names the key, file or cause.

    Example:
        >>> try:
        ...     lod.laws.gardner_conductivity(head=-1.0, alpha=0)
        ... except lod.InputError as error:
        ...     print(error)
        alpha must be greater than 0, not 0
    """


class TensorError(InputError):
    """The law's tensor is not positive definite."""


class NotFiniteError(InputError):
    """Some data is NaN or infinite."""


class NotFiniteResidual(NotFiniteError):
    """The data is finite, but the residual at the first guess is not."""


class ConvergenceError(LodError, RuntimeError):
    """An iteration or a factorization failed, so there is no solution.

    Example:
        >>> meshes = lod.NestedMesh(mesh.create_unit_square(MPI.COMM_WORLD, 4, 4), refinement=2)
        >>> V = fem.functionspace(meshes.fine, ("Lagrange", 1))
        >>> u, v = fem.Function(V), ufl.TestFunction(V)
        >>> F = (ufl.dot(ufl.grad(u), ufl.grad(v)) + (u + u**3 - 5) * v) * ufl.dx
        >>> options = {"snes_max_it": 1}
        >>> try:
        ...     lod.MultiscaleProblem(F, u, meshes, layers=1, petsc_options=options).solve()
        ... except lod.ConvergenceError as error:
        ...     print("DIVERGED_MAX_IT" in str(error))
        True
    """


class ToleranceError(ConvergenceError):
    """Not even the plain fine solve reached `tolerance`. The unknown holds the best solution.

    Example:
        >>> meshes = lod.NestedMesh(mesh.create_unit_square(MPI.COMM_WORLD, 4, 4), refinement=2)
        >>> V = fem.functionspace(meshes.fine, ("Lagrange", 1))
        >>> u, v = fem.Function(V), ufl.TestFunction(V)
        >>> x = ufl.SpatialCoordinate(meshes.fine)
        >>> F = (ufl.dot(ufl.grad(u), ufl.grad(v)) + (u + u**3 - 5 * x[0]) * v) * ufl.dx
        >>> problem = lod.MultiscaleProblem(F, u, meshes, tolerance=1e-20)
        >>> try:
        ...     problem.solve()
        ... except lod.ToleranceError:
        ...     print(problem.report.estimated_error < 1e-10)
        True
    """


class LodWarning(UserWarning):
    """The result is valid, but may not be what was meant.

    Example:
        Strong advection on a mesh that is too coarse gives a warning:

        >>> import warnings
        >>> meshes = lod.NestedMesh(mesh.create_unit_square(MPI.COMM_WORLD, 4, 4), refinement=2)
        >>> V = fem.functionspace(meshes.fine, ("Lagrange", 1))
        >>> u, v = fem.Function(V), ufl.TestFunction(V)
        >>> F = (ufl.dot(ufl.grad(u), ufl.grad(v)) + (100 * u.dx(0) + u - 1) * v) * ufl.dx
        >>> with warnings.catch_warnings(record=True, action="always") as caught:
        ...     u = lod.MultiscaleProblem(F, u, meshes, tolerance=1e-4).solve()
        >>> lod.LodWarning in [warning.category for warning in caught]
        True
    """


def warn(text: str) -> None:
    """Give a `LodWarning`, at the line of the user's program that has called the package."""
    package = os.path.dirname(__file__) + os.sep
    files = (frame.f_code.co_filename for frame, _ in traceback.walk_stack(sys._getframe()))
    level = next((k for k, file in enumerate(files, 1) if not file.startswith(package)), 1)
    warnings.warn(text, LodWarning, stacklevel=level)


def printable(text: object) -> str:
    """Escape the control characters in a text, so that a user's name cannot act on the terminal."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in str(text))
