"""Check that ParaView reads a folder of results: pvpython check_paraview.py RESULTS [OUT.png]

It lists the fields, compares the solution's range with summary.json, and saves a rendering.
Without a display, run it under xvfb-run.
"""

import argparse
import json
import sys
from pathlib import Path
from typing import Any

from paraview import simple


def open_last_step(path: Path) -> Any:
    """Read a .pvd file at its last time, and list what it holds."""
    if not path.is_file():
        sys.exit(f"{path} does not exist")
    reader = simple.PVDReader(FileName=str(path))
    scene = simple.GetAnimationScene()
    scene.UpdateAnimationUsingDataTimeSteps()
    scene.GoToLast()
    reader.UpdatePipeline(scene.AnimationTime)
    size = reader.GetDataInformation()
    print(f"{path}: {size.GetNumberOfPoints()} points, {size.GetNumberOfCells()} cells")
    if size.GetNumberOfCells() == 0:
        sys.exit(f"ParaView found no cells in {path}")
    for place, fields in (("point", reader.PointData), ("cell", reader.CellData)):
        for field in fields:
            components = field.GetNumberOfComponents()
            low, high = field.GetRange(0 if components == 1 else -1)
            print(f"  {place:5} {field.GetName():20} {components} × [{low:.9g}, {high:.9g}]")
    return reader


def render(reader: Any, png: Path) -> None:
    """Save a picture of the solution."""
    view = simple.CreateRenderView(ViewSize=[900, 700])
    display = simple.Show(reader, view)
    simple.ColorBy(display, ("POINTS", "solution"))
    display.RescaleTransferFunctionToDataRange()
    display.SetScalarBarVisibility(view, True)
    bottom, top = reader.GetDataInformation().GetBounds()[4:]
    if top > bottom:
        view.CameraPosition, view.CameraViewUp = [2, -3, 2], [0, 0, 1]
        # The outside of a solid shows only its boundary values.
        simple.Hide(reader, view)
        half = simple.Show(simple.Clip(Input=reader), view)
        simple.ColorBy(half, ("POINTS", "solution"))
        half.SetScalarBarVisibility(view, True)
    simple.ResetCamera(view)
    simple.SaveScreenshot(str(png), view)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("results", type=Path)
    parser.add_argument("png", type=Path, nargs="?")
    arguments = parser.parse_args()
    open_last_step(arguments.results / "coarse.pvd")
    fine = open_last_step(arguments.results / "solution.pvd")
    if fine.PointData["solution"] is None:
        sys.exit("solution.pvd has no point field 'solution'")

    summary = json.loads((arguments.results / "summary.json").read_text())["solution"]
    expected, found = (summary["min"], summary["max"]), fine.PointData["solution"].GetRange()
    tolerance = 1e-10 * max(map(abs, expected))
    if not all(abs(a - b) <= tolerance for a, b in zip(expected, found, strict=True)):
        sys.exit(f"ParaView finds the range {found}, but summary.json has {expected}")
    png = arguments.png or arguments.results / "paraview.png"
    render(fine, png)
    print(f"The range agrees with summary.json. Saved {png}")


if __name__ == "__main__":
    main()
