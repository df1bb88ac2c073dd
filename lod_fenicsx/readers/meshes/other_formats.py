"""The mesh formats that are left to meshio, such as Salome's MED, Nastran, Medit and Netgen."""

import io
import locale
import re
from collections import defaultdict
from contextlib import redirect_stderr, redirect_stdout, suppress
from pathlib import Path

import numpy as np

from lod_fenicsx.errors import InputError, warn
from lod_fenicsx.readers.meshes.elements import Block, Elements, tag_array, unsupported
from lod_fenicsx.readers.text import decode, file_suffix, read_bytes, reading, temporary_copy

_SHAPE_OF_TYPE = {
    "vertex": "point",
    "line": "interval",
    "curve": "interval",
    "triangle": "triangle",
    "quad": "quadrilateral",
    "quadrilateral": "quadrilateral",
    "tetra": "tetrahedron",
    "tetrahedron": "tetrahedron",
    "hexahedron": "hexahedron",
}
# meshio also reads formats for surfaces, and those of Kratos, Tecplot and TetGen. But given such a
# file that is cut short, it never returns, or returns a part of the mesh.
_FORMATS = {
    *("avsucd", "cgns", "dolfin-xml", "exodus", "flac3d", "h5m", "hmf", "med", "medit"),
    *("nastran", "netgen", "permas", "su2", "ugrid"),
}
# meshio 5.3 has these cells, but not MED's names for them.
_MORE_MED_TYPES = {"SE4": "line4", "QU9": "quad9", "H27": "hexahedron27", "P18": "wedge18"}


def read_other_format(path: Path) -> Elements:
    """Read the elements, with the tags and the named sets that meshio finds."""
    import meshio

    formats = meshio.extension_to_filetypes.get(file_suffix(path))
    if not formats:
        raise InputError(f"{path}: unknown mesh format; save the mesh as .msh, .xdmf or .vtu")
    if formats[0] not in _FORMATS:
        raise InputError(
            f"{path}: the format {formats[0]} is not read directly; convert it with "
            f"`meshio convert {path.name} mesh.vtu`"
        )
    with reading(path, f"a mesh in the format {formats[0]}", "meshio"):
        # meshio opens text in the encoding of the locale, which in a batch job may be ASCII.
        data = recoded(path, read_bytes(path), locale.getpreferredencoding(False))
        data = _bulk_data(path, data) if formats[0] == "nastran" else data
        with temporary_copy(path, data) as copy:
            return read_with_meshio(path, copy, formats[0])


def _bulk_data(path: Path, text: bytes) -> bytes:
    """Prepare Nastran text. meshio needs BEGIN BULK, hangs without ENDDATA, and skips INCLUDE."""
    if not re.search(rb"^ENDDATA", text, re.MULTILINE):
        raise InputError(f"{path} has no line ENDDATA; check that it is whole")
    if re.search(rb"^INCLUDE", text.rpartition(b"BEGIN BULK")[2], re.MULTILINE | re.IGNORECASE):
        raise InputError(f"{path} includes other files; export the bulk data as one file")
    return text if re.search(rb"(?m)^\s*BEGIN BULK", text) else b"BEGIN BULK\n" + text


def recoded(path: Path, data: bytes, encoding: str = "utf-8") -> bytes:
    """Return the content of a file in the encoding that a library expects, if it is text."""
    if b"<AppendedData" not in data and not re.search(rb"(?m)^BINARY", data[:1024]):
        with suppress(InputError):
            return decode(data, path).encode(encoding, errors="replace")
    return data


def read_with_meshio(path: Path, copy: Path, file_format: str) -> Elements:
    """Read the unpacked and recoded `copy` of the file `path`."""
    import meshio

    meshio.med._med.med_to_meshio_type.update(_MORE_MED_TYPES)
    # `meshio.read` would exit on an error. What a reader leaves out, it reports only by printing.
    reader = meshio._helpers.reader_map[file_format]
    with redirect_stderr(io.StringIO()) as printed, redirect_stdout(printed):
        try:
            mesh = reader(str(copy))
        except ModuleNotFoundError as error:
            raise InputError(f"{path} needs one more package: pip install {error.name}") from None
    remark = " ".join(printed.getvalue().split())
    if complaint := re.search(r"cannot handle \(type (\d+)", remark):
        raise unsupported(path, f"{complaint[1]} (in VTK's numbering)")
    if remark:
        warn(f"{path}: meshio says: {remark[:300]}")
    if np.any(mesh.point_data.get("nastran:ref", 0)):
        raise InputError(f"{path} has points in local coordinates; export it in the basic system")

    # FLAC3D's numbers of the cells are no tags.
    mesh.cell_data.pop("cell_ids", None)
    arrays = {name: np.concatenate(parts) for name, parts in mesh.cell_data.items()}
    tags = tag_array(path, arrays)
    groups, numbers = _med_groups(getattr(mesh, "cell_tags", {}), tags)
    if tags is not None and groups:
        tags = tags.copy()
        tags[np.concatenate([*groups.values()])] = 0
    blocks = []
    start = 0
    for cells in mesh.cells:
        shape = _SHAPE_OF_TYPE.get(re.sub(r"vtk_lagrange_|\d+$", "", cells.type.lower()))
        if shape is None:
            raise unsupported(path, cells.type.replace("wedge", "prism"))
        end = start + len(cells.data)
        blocks.append(Block.of(shape, cells.data, tags, arrays, slice(start, end)))
        start = end
    node_sets = _med_groups(getattr(mesh, "point_tags", {}), mesh.point_data.get("point_tags"))[0]
    named = mesh.field_data if file_format == "netgen" else {}
    names = {(dim, name): tag for name, (tag, dim) in named.items()}
    elements = Elements(np.atleast_2d(mesh.points), blocks, names, {**mesh.point_sets, **node_sets})
    return elements.with_groups(groups, numbers)


def _med_groups(
    families: dict[int, list[str]], tags: np.ndarray | None
) -> tuple[dict[str, np.ndarray], dict[str, int]]:
    """Return the members of each named group, and the number of each group that is one family.

    MED gives each element or point one family, and lists the groups that each family is in.
    """
    if tags is None:
        return {}, {}
    numbers = defaultdict(list)
    for number, names in families.items():
        for name in names:
            numbers[name].append(int(number))
    members = {name: np.flatnonzero(np.isin(tags, own)) for name, own in numbers.items()}
    return members, {name: own[0] for name, own in numbers.items() if len(own) == 1}
