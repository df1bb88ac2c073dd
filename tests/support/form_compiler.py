"""Makes forms cheap to compile and to load. The tests have about 900, all on small meshes."""

import json
import os
import subprocess
import sysconfig
from functools import cache
from importlib import metadata
from pathlib import Path

from lod_fenicsx.runtime.stack import c_compiler

FOLDER = Path(__file__).parents[2] / "build" / "form-compiler" / sysconfig.get_config_var("SOABI")
# On small meshes, full optimization costs more time than it saves.
FLAGS = ["-O1", "-g0"]
# The source of every form starts like this, and reading it is half of the compiler's work.
HEADER = "#define Py_LIMITED_API\n#include <Python.h>\n#include <math.h>\n"


def configure():
    """Write DOLFINx's options for this process and for all that it starts."""
    if os.environ.get("XDG_CONFIG_HOME") == str(FOLDER):
        return
    (FOLDER / "dolfinx").mkdir(parents=True, exist_ok=True)
    header, options = FOLDER / "common.h", FOLDER / "dolfinx" / "dolfinx_jit_options.json"
    # A test may have to wait for a form that another one is compiling.
    values = {"cffi_extra_compile_args": [*FLAGS, "-include", str(header)], "timeout": 280}
    # The ranks of a job may all be here at once, so each file is replaced in one step.
    draft = FOLDER / f"draft-{os.getpid()}"
    for path, text in (header, HEADER), (options, json.dumps(values)):
        draft.write_text(text)
        draft.replace(path)
    # GCC takes the precompiled header if the flags match, and otherwise reads the plain one.
    flags = *sysconfig.get_config_var("CFLAGS").split(), "-fPIC", "-std=c17", *FLAGS
    source = "-I", sysconfig.get_path("include"), "-x", "c-header", header
    subprocess.run([*c_compiler(), *flags, *source, "-o", draft], check=True, timeout=120)
    draft.replace(FOLDER / "common.h.gch")
    os.environ["XDG_CONFIG_HOME"] = str(FOLDER)


def find_plugins_once():
    """For each form, setuptools reads the entry points of all packages several times."""
    metadata.entry_points = cache(metadata.entry_points)


def load_each_form_once():
    """FFCx lists its whole cache whenever it loads a form, which takes long once that is full."""
    from ffcx.codegeneration import jit

    lookup, loaded = jit.get_cached_module, {}

    def remembering(module_name, object_names, cache_dir, timeout):
        key = module_name, cache_dir
        if key not in loaded:
            objects, module = lookup(module_name, object_names, cache_dir, timeout)
            if objects is None:
                return None, None
            loaded[key] = objects, module
        return loaded[key]

    jit.get_cached_module = remembering
