"""The errors that the package raises on purpose, and its warnings."""

import os
import sys
import traceback
import warnings


class LodError(Exception):
    """Base class. Under MPI, every rank raises the same error."""


class InputError(LodError, ValueError):
    """The input cannot be used. The message names the key, file or cause."""


class TensorError(InputError):
    """The law's tensor is not positive definite."""


class NotFiniteError(InputError):
    """Some data is NaN or infinite."""


class NotFiniteResidual(NotFiniteError):
    """The data is finite, but the residual at the first guess is not."""


class ConvergenceError(LodError, RuntimeError):
    """An iteration or a factorization failed, so there is no solution."""


class ToleranceError(ConvergenceError):
    """Not even the plain fine solve reached `tolerance`. The unknown holds the best solution."""


class LodWarning(UserWarning):
    """The result is valid, but may not be what was meant."""


def warn(text: str) -> None:
    """Give a `LodWarning`, at the line of the user's program that has called the package."""
    package = os.path.dirname(__file__) + os.sep
    files = (frame.f_code.co_filename for frame, _ in traceback.walk_stack(sys._getframe()))
    level = next((k for k, file in enumerate(files, 1) if not file.startswith(package)), 1)
    warnings.warn(text, LodWarning, stacklevel=level)


def printable(text: object) -> str:
    """With control characters as escapes, so that a user's name cannot act on the terminal."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in str(text))
