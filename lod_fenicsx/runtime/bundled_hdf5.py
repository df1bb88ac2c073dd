"""Lets wheels that bundle an HDF5 library work beside PETSc's.

`dolfinx.fem.petsc` makes the symbols of PETSc and of its HDF5 global. A wheel that is imported
afterwards would call those functions instead of its own, and fail. So its extension modules are
loaded with RTLD_DEEPBIND, which looks in their own libraries first.
"""

import os
import sys
from collections.abc import Sequence
from importlib.machinery import ExtensionFileLoader, ModuleSpec, PathFinder
from pathlib import Path
from types import ModuleType

_PACKAGES = ("h5py", "netCDF4", "rasterio")


def protect_wheels() -> None:
    """Load these wheels with RTLD_DEEPBIND from now on, whoever imports them."""
    if hasattr(os, "RTLD_DEEPBIND") and _Finder not in sys.meta_path:
        sys.meta_path.insert(0, _Finder)


class _Finder:
    @staticmethod
    def find_spec(
        name: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        package = name.partition(".")[0]
        if package not in _PACKAGES or not path or not _has_bundled_libraries(Path(path[0])):
            return None
        spec = PathFinder.find_spec(name, path, target)
        if spec is not None and isinstance(spec.loader, ExtensionFileLoader):
            spec.loader = _DeepLoader(name, spec.loader.path)
        return spec


def _has_bundled_libraries(package: Path) -> bool:
    """Whether a package has a folder of libraries beside it, as only a wheel has."""
    names = package.name, package.name.lower()
    return any(package.with_name(f"{name}.libs").is_dir() for name in names)


class _DeepLoader(ExtensionFileLoader):
    def create_module(self, spec: ModuleSpec) -> ModuleType:
        flags = sys.getdlopenflags()
        sys.setdlopenflags(flags | os.RTLD_DEEPBIND)
        try:
            return super().create_module(spec)
        finally:
            sys.setdlopenflags(flags)
