#!/usr/bin/env bash
# Create .venv with the package, .venv/bin/lod-fenicsx and .venv/bin/mpirun.
#
# DOLFINx 0.11 comes from the first of these that is at hand:
#   existing   A Python that has it already. .venv is layered over it, and leaves it untouched.
#   conda      conda-forge, by micromamba, mamba or conda. It goes into .venv/stack.
#   wheel      A third party's wheel.
# STACK names one of them, PYTHON chooses the interpreter, and VENV takes the place of .venv.
set -euo pipefail
cd "$(dirname "$0")/.."

venv=${VENV:-.venv}
[[ $venv == /* ]] || venv=$PWD/$venv
stamp=$venv/installed.stamp
state="$PWD $(cat pyproject.toml environment.yml scripts/install.sh | cksum)"

fail() {
    printf 'error: %s\n' "$1" >&2
    shift
    printf '%s\n' "$@" >&2
    exit 1
}

# Whether the Python $1 runs the code $2 without an error. A pyenv shim may run nothing at all.
succeeds() { "$1" -c "$2" </dev/null >/dev/null 2>&1; }

has_any_dolfinx() { succeeds "$1" 'import importlib.util as u; assert u.find_spec("dolfinx")'; }

check_stack='import runpy; runpy.run_path("lod_fenicsx/runtime/stack.py")["check_stack"]()'
has_stack() {
    has_any_dolfinx "$1" && succeeds "$1" "import sys; assert sys.version_info >= (3, 11); $check_stack"
}

can_take_wheel() {
    succeeds "$1" '
import ensurepip, platform, sys, sysconfig
assert sys.version_info >= (3, 12) and not sysconfig.get_config_var("Py_GIL_DISABLED")
assert (sys.platform, platform.machine()) == ("linux", "x86_64")
library, version = platform.libc_ver()
assert library == "glibc" and tuple(map(int, version.split("."))) >= (2, 34)'
}

candidates() {
    if [[ -n ${PYTHON:-} ]]; then
        echo "$PYTHON"
        return
    fi
    printf '%s\n' python3 python python3.13 python3.12 python3.14 python3.11
    printf '%s\n' "${PYENV_ROOT:-${HOME:-}/.pyenv}"/versions/3*/bin/python3 | sort -rV
}

first_candidate() {
    local python
    while IFS= read -r python; do
        if "$1" "$python"; then
            echo "$python"
            return
        fi
    done <<<"$(candidates)"
    return 1
}

layer_over() {
    local base=$1 packages launcher
    "$base" -m venv "$venv"
    # --system-site-packages would miss a stack that sits in a virtual environment itself.
    packages=$("$venv/bin/python" -c 'import sysconfig; print(sysconfig.get_path("purelib"))')
    "$base" -P -c '
import glob, subprocess, sys
# Leave out the standard library, or pip would drop it from its build environments.
bare = [sys.executable, "-I", "-S", "-c", "import sys; print(*sys.path, sep=chr(10))"]
standard = subprocess.check_output(bare, text=True).splitlines()
print(*[path for path in sys.path if path not in standard], sep="\n")
# The mpi4py wheel looks for MPI only under the prefix of the running Python.
for library in sorted(glob.glob(sys.prefix + "/lib/libmpi.so.*"))[:1]:
    print("import os; os.environ.setdefault(%r, %r)" % ("MPI4PY_LIBMPI", library))
' >"$packages/dolfinx-stack.pth"
    launcher=$("$base" -c '
import os, shutil, sys
path = os.pathsep.join([os.path.dirname(sys.executable), os.environ["PATH"]])
print(shutil.which("mpirun", path=path) or shutil.which("mpiexec", path=path) or "")')
    [[ -n $launcher ]] || fail "$base has DOLFINx, but there is no mpirun." \
        "Load the MPI that DOLFINx was built with, and try again."
    # Not a link, because launchers look for their helpers beside the name they were called by.
    printf '#!/usr/bin/env bash\nexec %q "$@"\n' "$launcher" >"$venv/bin/mpirun"
    chmod +x "$venv/bin/mpirun"
}

may_take() { [[ ${STACK:-$1} == "$1" ]]; }

take_conda() {
    local tool
    # conda brings a Python of its own.
    [[ -z ${PYTHON:-} ]] && tool=$(bash scripts/conda_stack.sh) || return 1
    if [[ $venv == *[[:space:]]* ]]; then
        echo "conda-forge's compiler does not work in a path with a space. For that stack, set VENV to another folder." >&2
        return 1
    fi
    echo "Installing conda-forge's DOLFINx with $tool. This takes some minutes, and 3.5 GB."
    if ! bash scripts/conda_stack.sh "$venv/stack"; then
        echo "conda-forge's DOLFINx could not be installed." >&2
        rm -rf "$venv"
        return 1
    fi
}

create_environment() {
    local python
    trap 'rm -rf "$venv"' EXIT
    if may_take existing && python=$(first_candidate has_stack); then
        echo "Using the DOLFINx of $python"
        layer_over "$python"
    elif may_take conda && take_conda; then
        layer_over "$venv/stack/bin/python"
    elif may_take wheel && python=$(first_candidate can_take_wheel); then
        echo "Using $python and a third party's DOLFINx wheel, which lacks hypre and ParMETIS. conda-forge's has both: see docs/install.md."
        "$python" -m venv "$venv"
    else
        fail "found no way to DOLFINx 0.11${PYTHON:+ with $PYTHON}${STACK:+ for STACK=$STACK}." \
            "Put micromamba, mamba or conda on the PATH and leave PYTHON unset, or load a DOLFINx 0.11." \
            "The wheel needs Linux x86-64, glibc 2.34 or newer, and Python 3.12 or newer with venv." \
            "  Debian 13, Ubuntu 24.04:  apt install python3-venv python3-dev gcc" \
            "  a Python elsewhere:       make install PYTHON=/path/to/python3.12"
    fi
    trap - EXIT
}

[[ ${STACK:-} =~ ^(|existing|conda|wheel)$ ]] || fail "STACK is $STACK." "Choose existing, conda or wheel."
if [[ -e $venv ]]; then
    succeeds "$venv/bin/python" pass || fail "$venv does not work any more." "Remove it, and try again."
    if [[ -n ${PYTHON:-}${STACK:-} ]]; then
        echo "Keeping $venv as it is. To change its Python or its stack, remove it first."
    fi
    if [[ -x $venv/bin/lod-fenicsx && -x $venv/bin/mpirun && $(cat "$stamp" 2>/dev/null) == "$state" ]]; then
        exit 0
    fi
    if [[ -d $venv/stack ]]; then
        bash scripts/conda_stack.sh "$venv/stack" ||
            fail "$venv/stack could not be updated." "Put micromamba, mamba or conda on the PATH."
    fi
else
    create_environment
fi

if has_any_dolfinx "$venv/bin/python"; then
    has_stack "$venv/bin/python" || fail "$venv sees a DOLFINx that cannot be used:" \
        "$("$venv/bin/python" -c "$check_stack" 2>&1 | tail -n 1)" \
        "Unload that stack (see PYTHONPATH) or remove $venv, and try again."
    extras=dev
elif [[ ! -e $venv/bin/mpirun || -e $venv/bin/hydra_pmi_proxy ]] && can_take_wheel "$venv/bin/python"; then
    extras=wheel,dev
else
    fail "$venv has no DOLFINx, and cannot take the wheel." \
        "Load the stack that it was made for, or remove it, and try again."
fi

echo "Installing lod-fenicsx[$extras] into $venv"
"$venv/bin/python" -m pip install --quiet --disable-pip-version-check --editable ".[$extras]"
"$venv/bin/python" -c "$check_stack"
[[ -x $venv/bin/mpirun ]] || fail "$venv has DOLFINx, but no mpirun." \
    "Link the launcher of its MPI to $venv/bin/mpirun."

# DOLFINx compiles forms at run time, so find out now whether it can.
succeeds "$venv/bin/python" '
import subprocess, sysconfig
from lod_fenicsx.runtime.stack import c_compiler
command = [*c_compiler(), "-I", sysconfig.get_path("include"), "-fsyntax-only", "-x", "c", "-"]
subprocess.run(command, input=b"#include <Python.h>", check=True)' ||
    fail "DOLFINx needs a C compiler and Python's headers." \
        "On Debian or Ubuntu: apt install gcc python3-dev"

echo "$state" >"$stamp"
echo "Installed. Try: ${venv#"$PWD"/}/bin/lod-fenicsx info"
