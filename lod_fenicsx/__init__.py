"""Localized Orthogonal Decomposition for nonlinear multiscale problems, on FEniCSx."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from lod_fenicsx.errors import ConvergenceError, InputError, LodError, LodWarning, ToleranceError
from lod_fenicsx.runtime import bundled_hdf5, stack, transport

# Libraries read their settings when they are loaded, so all of this comes before any of them.
stack.limit_blas_threads()
stack.prefer_own_compiler()
bundled_hdf5.protect_wheels()
transport.choose()
stack.start()

if TYPE_CHECKING:
    from lod_fenicsx import laws
    from lod_fenicsx.curves import Curve
    from lod_fenicsx.forms.fronts import lumped
    from lod_fenicsx.gradients.controls import Zones
    from lod_fenicsx.gradients.quantities import Outflow, Probe
    from lod_fenicsx.homogenization.properties import EffectiveProperties
    from lod_fenicsx.homogenization.public import effective
    from lod_fenicsx.linear_problem import LinearProblem
    from lod_fenicsx.mesh.nested import NestedMesh
    from lod_fenicsx.mesh_error.estimate import MeshError
    from lod_fenicsx.problem import MultiscaleProblem
    from lod_fenicsx.report import Report
    from lod_fenicsx.solver.public_basis import MultiscaleBasis
    from lod_fenicsx.transient import TransientProblem

__all__ = [
    "ConvergenceError",
    "Curve",
    "EffectiveProperties",
    "InputError",
    "LinearProblem",
    "LodError",
    "LodWarning",
    "MeshError",
    "MultiscaleBasis",
    "MultiscaleProblem",
    "NestedMesh",
    "Outflow",
    "Probe",
    "Report",
    "ToleranceError",
    "TransientProblem",
    "Zones",
    "effective",
    "laws",
    "lumped",
]

# These names are imported at their first use. They need DOLFINx, PETSc and Numba, which take a
# second to import, and `lod-fenicsx --help` needs none of that.
_MODULES = {
    "Curve": "curves",
    "EffectiveProperties": "homogenization.properties",
    "LinearProblem": "linear_problem",
    "MeshError": "mesh_error.estimate",
    "MultiscaleBasis": "solver.public_basis",
    "MultiscaleProblem": "problem",
    "NestedMesh": "mesh.nested",
    "Outflow": "gradients.quantities",
    "Probe": "gradients.quantities",
    "Report": "report",
    "TransientProblem": "transient",
    "Zones": "gradients.controls",
    "effective": "homogenization.public",
    "laws": "laws",
    "lumped": "forms.fronts",
}


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    stack.check_stack()
    module = import_module(f"{__name__}.{_MODULES[name]}")
    globals()[name] = module if name == "laws" else getattr(module, name)
    return globals()[name]


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
