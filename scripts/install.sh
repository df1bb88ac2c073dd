#!/usr/bin/env bash
# Create .venv with the package, .venv/bin/lod-fenicsx and .venv/bin/mpirun.
#
# If some Python has DOLFINx 0.11 already, .venv is layered over it and leaves it untouched.
# Otherwise DOLFINx comes as a wheel. PYTHON=/path/to/python chooses the interpreter.
set -euo pipefail
cd "$(dirname "$0")/.."

venv=.venv
stamp=$venv/installed.stamp
state="$PWD $(cat pyproject.toml scripts/install.sh | cksum)"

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
    packages=$($venv/bin/python -c 'import sysconfig; print(sysconfig.get_path("purelib"))')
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
    printf '#!/usr/bin/env bash\nexec %q "$@"\n' "$launcher" >$venv/bin/mpirun
    chmod +x $venv/bin/mpirun
}

create_environment() {
    local python
    trap 'rm -rf $venv' EXIT
    if python=$(first_candidate has_stack); then
        echo "Using the DOLFINx of $python"
        layer_over "$python"
    elif python=$(first_candidate can_take_wheel); then
        echo "Using $python and the DOLFINx wheel"
        "$python" -m venv "$venv"
    else
        fail "${PYTHON:+$PYTHON cannot be used: }found neither DOLFINx 0.11 nor a Python for its wheel." \
            "The wheel needs Linux x86-64, glibc 2.34 or newer, and Python 3.12 or newer with venv." \
            "  Debian 13, Ubuntu 24.04:  apt install python3-venv python3-dev gcc" \
            "  a Python elsewhere:       make install PYTHON=/path/to/python3.12" \
            "  other systems:            activate DOLFINx 0.11 from conda or Spack; see docs/install.md"
    fi
    trap - EXIT
}

if [[ -e $venv ]]; then
    succeeds $venv/bin/python pass || fail "$venv does not work any more." "Remove it, and try again."
    if [[ -n ${PYTHON:-} ]]; then
        echo "Keeping $venv as it is. To change its Python, remove it first."
    fi
    if [[ -x $venv/bin/lod-fenicsx && -x $venv/bin/mpirun && $(cat $stamp 2>/dev/null) == "$state" ]]; then
        exit 0
    fi
else
    create_environment
fi

if has_any_dolfinx $venv/bin/python; then
    has_stack $venv/bin/python || fail "$venv sees a DOLFINx that cannot be used:" \
        "$($venv/bin/python -c "$check_stack" 2>&1 | tail -n 1)" \
        "Unload that stack (see PYTHONPATH) or remove $venv, and try again."
    extras=dev
elif [[ ! -e $venv/bin/mpirun || -e $venv/bin/hydra_pmi_proxy ]] && can_take_wheel $venv/bin/python; then
    extras=wheel,dev
else
    fail "$venv has no DOLFINx, and cannot take the wheel." \
        "Load the stack that it was made for, or remove it, and try again."
fi

echo "Installing lod-fenicsx[$extras] into $venv"
$venv/bin/python -m pip install --quiet --disable-pip-version-check --editable ".[$extras]"
$venv/bin/python -c "$check_stack"
[[ -x $venv/bin/mpirun ]] || fail "$venv has DOLFINx, but no mpirun." \
    "Link the launcher of its MPI to $venv/bin/mpirun."

# DOLFINx compiles forms at run time, so find out now whether it can.
succeeds $venv/bin/python '
import os, shlex, subprocess, sysconfig
compiler = shlex.split(os.environ.get("CC") or sysconfig.get_config_var("CC"))
command = [*compiler, "-I", sysconfig.get_path("include"), "-fsyntax-only", "-x", "c", "-"]
subprocess.run(command, input=b"#include <Python.h>", check=True)' ||
    fail "DOLFINx needs a C compiler and Python's headers." \
        "On Debian or Ubuntu: apt install gcc python3-dev"

echo "$state" >$stamp
echo "Installed. Try: $venv/bin/lod-fenicsx info"
