"""Pictures of fields. Another process draws them, so that a crash there loses no results."""

import subprocess
import sys
from pathlib import Path
from xml.etree import ElementTree

from lod_fenicsx.errors import InputError, LodError

_SCRIPT = Path(__file__).with_name("render.py")
_TIMEOUT_SECONDS = 600


def field_names(grid: Path) -> list[str]:
    """Return the names of the fields in a .pvtu file."""
    arrays = ElementTree.parse(grid).iter("PDataArray")
    return [array.attrib["Name"] for array in arrays if array.attrib["Name"] != "Points"]


def plot_fields(grid: Path, names: list[str], png: Path) -> None:
    """Draw fields of a .pvtu file side by side. Call it on one rank.

    It needs no display and no OpenGL. With `von_mises`, the body is drawn deformed.

    Raises:
        InputError: The grid lacks one of the fields.
        LodError: The picture could not be drawn.
    """
    known = field_names(grid)
    if not names or not set(names) <= set(known):
        raise InputError(f"cannot plot {names}: the fields of '{grid}' are {known}")
    if (failure := _render(str(grid), str(png), *names)) is not None:
        png.unlink(missing_ok=True)
        raise LodError(f"could not draw the picture: {failure}")


def _render(*arguments: str) -> str | None:
    """Run render.py, and return the cause of its failure, or None if it succeeds."""
    # -P keeps this folder off the module path, where vtk.py would hide the real VTK.
    command = [sys.executable, "-P", str(_SCRIPT), *arguments]
    try:
        result = subprocess.run(
            command,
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
