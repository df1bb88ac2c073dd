"""Pictures of results, drawn in another process: without OpenGL, VTK may abort its own."""

import os
import subprocess
import sys
from pathlib import Path
from xml.etree import ElementTree

from lod_fenicsx.errors import InputError, LodError

_SCRIPT = Path(__file__).with_name("render.py")
_TIMEOUT_SECONDS = 600
# Software rendering comes first: where libX11 is missing, VTK's own search crashes before it.
_ATTEMPTS: tuple[tuple[str, dict[str, str]], ...] = (
    ("pyvista", {"VTK_DEFAULT_OPENGL_WINDOW": "vtkOSOpenGLRenderWindow"}),
    ("pyvista", {}),
    ("matplotlib", {}),
)


def field_names(grid: Path) -> list[str]:
    """The fields of a .pvtu file."""
    arrays = ElementTree.parse(grid).iter("PDataArray")
    return [array.attrib["Name"] for array in arrays if array.attrib["Name"] != "Points"]


def plot_fields(grid: Path, names: list[str], png: Path) -> None:
    """Draw fields of a .pvtu file side by side, by pyvista or else by matplotlib.

    Call it on one rank. It needs no display. With `von_mises`, the body is drawn deformed.

    Raises:
        InputError: The grid lacks one of the fields.
        LodError: Neither library could draw the picture.
    """
    known = field_names(grid)
    if not names or not set(names) <= set(known):
        raise InputError(f"cannot plot {names}: the fields of '{grid}' are {known}")
    for library, variables in _ATTEMPTS:
        failure = _render([library, str(grid), str(png), *names], variables)
        if failure is None:
            return
    png.unlink(missing_ok=True)
    raise LodError(f"could not draw the picture: {failure}")


def _render(arguments: list[str], variables: dict[str, str]) -> str | None:
    """Run the script, and return why it failed, if it did."""
    # -P keeps this folder off the module path, where vtk.py would hide the real VTK.
    command = [sys.executable, "-P", str(_SCRIPT), *arguments]
    # A display forwarded to a batch job is often dead, and VTK would wait for it.
    environment = {key: value for key, value in os.environ.items() if key != "DISPLAY"}
    try:
        result = subprocess.run(
            command,
            env=variables | environment,
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            errors="replace",
            timeout=_TIMEOUT_SECONDS,
        )
    except subprocess.TimeoutExpired:
        return f"it took more than {_TIMEOUT_SECONDS} s"
    if result.returncode == 0:
        return None
    return result.stderr.strip().rpartition("\n")[2] or f"exit status {result.returncode}"
