"""The digests by which a stored run, study or ensemble is matched to a case.

Earlier releases have stored these digests, so the keys that enter them must keep their form.
"""

import hashlib
import json
import re
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from lod_fenicsx.case.inputs import Inputs
from lod_fenicsx.case.records import CaseCurve
from lod_fenicsx.errors import warn
from lod_fenicsx.method import Method

_VOLUME_FILE = r"(?i)\.(p?vti|vtk|mh[ad]|nrrd|nhdr|dream3d)(\.gz)?$"


def study_digest(inputs: Inputs) -> str:
    """Return the digest of the fine problem. Of the method's keys, only the mean is part of it."""
    keys = _problem_keys(inputs) | {"method": inputs.case.method["mean"], "output": None}
    return _digest(inputs, keys)


def run_identity(inputs: Inputs) -> dict[str, Any]:
    """Return the keys of a case in time that a resumed run must share, and their digest."""
    case = inputs.case
    assert case.time is not None
    time = case.time.model_dump(include={"initial", "start", "unit"}, exclude_none=True)
    # The history has a column for each of these.
    named = {"integrals": case.output.integrals, "maxima": case.output.maxima}
    output = {"probes": case.output.probes} | {key: table for key, table in named.items() if table}
    keys = _problem_keys(inputs) | {"method": None, "time": time, "output": output}
    return {"case": keys, "digest": _digest(inputs, keys)}


def ensemble_identity(inputs: Inputs) -> dict[str, Any]:
    """Return the keys that all samples of an ensemble must share, and their digest."""
    keys = _problem_keys(inputs)
    del keys["output"]["mesh_error"]
    # A later release may add keys to the method, whose defaults must not change the digest.
    keys["method"] = {k: v for k, v in keys["method"].items() if v != getattr(Method, k)}
    return {"case": keys, "digest": _digest(inputs, keys)}


def first_difference(old: Any, new: Any) -> str | None:
    """Return the key at which two tables differ, "" for other unequal values, or else None."""
    if isinstance(old, list) and isinstance(new, list):
        old, new = dict(enumerate(old)), dict(enumerate(new))
    if not (isinstance(old, dict) and isinstance(new, dict)):
        return None if old == new else ""
    for key in old | new:
        if (inner := first_difference(old.get(key), new.get(key))) is not None:
            return f"{key}.{inner}".rstrip(".")
    return None


def with_curves_as_stored(inputs: Inputs, is_stored: Callable[[Inputs], bool]) -> Inputs:
    """Return the case with smooth curves, if its stored results predate `interpolation`.

    Args:
        is_stored: Whether the results folder holds a given case. The call is collective.
    """
    case = inputs.case
    names = tuple(name for name, spec in case.curves.items() if spec.interpolation is None)
    if not names or is_stored(inputs) or not is_stored(replace(inputs, implied=names)):
        return inputs
    warn(
        f"The stored results join the rows of curves.{names[0]} smoothly, so the new ones do too. "
        "For straight lines, start anew in another folder."
    )
    specs = dict(case.curves)
    for name in names:
        spec = specs[name]
        beyond = "linear" if spec.beyond is spec.period is None else spec.beyond
        specs[name] = spec.model_copy(update={"interpolation": "smooth", "beyond": beyond})
    case = case.model_copy(update={"curves": specs})
    curves = {name: CaseCurve(case, name, *table) for name, table in inputs.curve_tables.items()}
    return replace(inputs, case=case, curves=curves, implied=names)


def _problem_keys(inputs: Inputs) -> dict[str, Any]:
    case = inputs.case.resolved()
    # The mesh itself shows whether it is curved, and a stored run whether it is lumped.
    case["mesh"].pop("curved", None)
    del case["mesh"]["degree"]
    case["mesh"].pop("axisymmetric", None)
    case["mesh"] |= {"degree": inputs.degree} if inputs.degree > 1 else {}
    case["mesh"] |= {"axisymmetric": True} if inputs.table.axisymmetric else {}
    if case["equation"]["lumped"] == "auto":
        del case["equation"]["lumped"]
    # A run that was refused at the end of a table may go on once the case says how.
    for name, curve in case["curves"].items():
        curve.pop("beyond", None)
        curve.setdefault("interpolation", "linear")
        if name in inputs.implied:
            del curve["interpolation"]
    # What `stretch` does shows in the rasters. A stored digest without a size stands for the
    # unit box, except with a volume.
    for name, field in case["fields"].items():
        if name in inputs.rasters and "file" in field:
            field.pop("stretch", None)
            is_sized = inputs.rasters[name].faces and not (inputs.mesh or inputs.case.mesh.size)
            if is_sized and not re.search(_VOLUME_FILE, field["file"]):
                case["mesh"]["size"] = inputs.upper.tolist()
    return case


def _digest(inputs: Inputs, keys: dict[str, Any]) -> str:
    """Return a digest of the keys and of the data that the input files have given."""
    digest = hashlib.sha256(json.dumps(keys).encode())
    rasters, mesh = inputs.rasters.values(), inputs.mesh
    arrays = [raster.values for raster in rasters] + [*inputs.curve_tables.values()]
    arrays += [shares for raster in rasters for shares in raster.shares or ()]
    arrays += inputs.cell_fields.values()
    if mesh is not None:
        arrays += [value for value in vars(mesh).values() if isinstance(value, np.ndarray)]
        digest.update(repr((mesh.cell_names, mesh.facet_names)).encode())
    for array in arrays:
        digest.update(repr(array.shape).encode() + np.ascontiguousarray(array).tobytes())
    return digest.hexdigest()
