"""Localized Orthogonal Decomposition for nonlinear multiscale problems, on FEniCSx."""

# The stack must be checked, and its threads limited, before anything imports it.
# ruff: noqa: E402
from lod_fenicsx.runtime import stack

stack.limit_blas_threads()
stack.check_stack()

from lod_fenicsx import laws
from lod_fenicsx.basis.public import MultiscaleBasis
from lod_fenicsx.curves import Curve
from lod_fenicsx.errors import ConvergenceError, InputError, LodError, LodWarning, ToleranceError
from lod_fenicsx.homogenization.public import EffectiveProperties, effective
from lod_fenicsx.mesh.nested import NestedMesh
from lod_fenicsx.problem import MultiscaleProblem
from lod_fenicsx.report import Report
from lod_fenicsx.transient import TransientProblem

__all__ = [
    "ConvergenceError",
    "Curve",
    "EffectiveProperties",
    "InputError",
    "LodError",
    "LodWarning",
    "MultiscaleBasis",
    "MultiscaleProblem",
    "NestedMesh",
    "Report",
    "ToleranceError",
    "TransientProblem",
    "effective",
    "laws",
]
