"""Warnings for cases of release 1c87bd3, whose `flip` and `scale` did the work of a header."""

import json
from pathlib import Path

from lod_fenicsx.errors import warn
from lod_fenicsx.readers.fields.layout import Stored
from lod_fenicsx.readers.fields.spec import FieldFile


def warn_if_applied_twice(
    path: Path, spec: FieldFile, kind: str, stored: Stored, kept: str
) -> None:
    """Give the keys that restore the old numbers. `kept` are the file's axes that the mesh has."""
    sizes = dict(zip("xyz", stored.arrays[0].shape[::-1], strict=False))
    mirrored = {axis for axis in stored.mirrored if axis in kept and sizes[axis] > 1}
    mesh_axes = {"xyz"[kept[::-1].index(axis)] for axis in mirrored}
    keys = [f'format = "{kind}"', f"flip = {json.dumps(sorted(mesh_axes ^ set(spec.flip)))}"]
    problems = []
    if mesh_axes & set(spec.flip) and not spec.format:
        problems.append("its header turns it upright, and flip then turns it again")
    if stored.factor not in (0, 1):
        keys.append(f"scale = {spec.scale / stored.factor:.15g}")
        if spec.phases and not spec.format:
            problems.append(f"its factor {stored.factor:g} is applied before phases")
            keys = ['format = "text"']
        elif spec.scale == stored.factor or (spec.scale != 1 and not spec.format):
            problems.append(f"its factor {stored.factor:g} is applied, and then scale as well")
    if kind == "image" and mirrored & spec.window.keys():
        # The window of an image counts from the upper left corner of the upright picture.
        window = {
            axis: [sizes[axis] + 1 - end for end in ends[::-1]] if axis in mirrored else list(ends)
            for axis, ends in spec.window.items()
        }
        keys.append(f"window = {{ {', '.join(f'{a} = {ends}' for a, ends in window.items())} }}")
    if problems:
        confirm = "" if spec.format else f'; to keep the present ones, set only format = "{kind}"'
        warn(
            f"{path}: {'; '.join(problems)}. For the numbers of release 1c87bd3, set "
            f"{', '.join(keys)}{confirm}"
        )
