"""The calls of VTK that the readers of meshes and of volumes share."""

import re
from pathlib import Path
from typing import Any

import numpy as np

#: The bits by which VTK hides a point and a cell.
HIDDEN = {"point": 2, "cell": 32}


def output_of(algorithm: Any, file: Path) -> Any:
    """Run a VTK reader or filter on the data of `file`, and raise its complaint as a ValueError.

    VTK only prints what is wrong with a file, and then returns what it has got so far.
    """
    from vtkmodules.vtkCommonCore import vtkLogger, vtkOutputWindow, vtkStringOutputWindow

    window, usual = vtkStringOutputWindow(), vtkOutputWindow.GetInstance()
    verbosity = vtkLogger.GetCurrentVerbosityCutoff()
    vtkOutputWindow.SetInstance(window)
    vtkLogger.SetStderrVerbosity(vtkLogger.VERBOSITY_OFF)
    try:
        algorithm.Update()
    finally:
        vtkOutputWindow.SetInstance(usual)
        vtkLogger.SetStderrVerbosity(verbosity)
    if lines := window.GetOutput().strip().splitlines()[:2]:
        words = re.sub(r"^vtk\w+ \(\w+\): ", "", lines[-1]).replace(str(file), file.name)
        raise ValueError(words.strip(" .")[:200])
    return algorithm.GetOutput()


def reader_for(is_xml: bool) -> Any:
    """Return a VTK reader of all arrays in an XML file, or else in a legacy file."""
    from vtkmodules.vtkIOLegacy import vtkDataSetReader
    from vtkmodules.vtkIOXML import vtkXMLGenericDataObjectReader

    if is_xml:
        return vtkXMLGenericDataObjectReader()
    reader = vtkDataSetReader()
    for kind in ("Scalars", "Vectors", "Tensors", "Normals", "ColorScalars", "Fields"):
        getattr(reader, f"ReadAll{kind}On")()
    return reader


def read_with(reader: Any, file: Path) -> Any:
    """Return the data set that a VTK reader finds in a file."""
    reader.SetFileName(str(file))
    return output_of(reader, file)


def numeric_arrays(data: Any) -> dict[str, np.ndarray]:
    """Return the arrays of numbers in a data set's point data or cell data, by name."""
    from vtkmodules.util.numpy_support import vtk_to_numpy

    numeric = (data.GetArray(k) for k in range(data.GetNumberOfArrays()))
    return {array.GetName(): vtk_to_numpy(array) for array in numeric if array is not None}
