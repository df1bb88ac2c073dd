"""The errors that the package raises on purpose."""


class LodError(Exception):
    """Base class. Under MPI, every rank raises the same error."""


class InputError(LodError, ValueError):
    """The input cannot be used. The message names the key, file or cause."""


class ConvergenceError(LodError, RuntimeError):
    """An iteration or a factorization failed, so there is no solution."""


class ToleranceError(ConvergenceError):
    """Not even the plain fine solve reached `tolerance`. The unknown holds the best solution."""


class LodWarning(UserWarning):
    """The result is valid, but may not be what was meant."""
