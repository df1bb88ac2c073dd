"""h5py beside the HDF5 library that PETSc and DOLFINx have loaded."""

import os
import sys
from importlib import import_module
from typing import Any


def import_h5py() -> Any:
    """h5py's wheel brings its own HDF5, but would bind to PETSc's symbols, which are global."""
    flags = sys.getdlopenflags()
    sys.setdlopenflags(flags | getattr(os, "RTLD_DEEPBIND", 0))
    try:
        return import_module("h5py")
    finally:
        sys.setdlopenflags(flags)
