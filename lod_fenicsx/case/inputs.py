"""Reads a case file and the files that it names."""

import hashlib
import json
import re
import tomllib
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

from mpi4py import MPI

import numpy as np

from lod_fenicsx.case.box import (
    box_of_images,
    box_size,
    on_equal_cells,
    stated_dimension,
    stated_size,
    with_two_cells,
)
from lod_fenicsx.case.random_fields import RandomField, random_raster
from lod_fenicsx.case.records import CaseCurve, is_law
from lod_fenicsx.case.schema import Case, MeshTable, parse_case
from lod_fenicsx.errors import InputError, warn
from lod_fenicsx.mesh.periodic import AXES, checked_axes
from lod_fenicsx.mesh.raster import Raster
from lod_fenicsx.method import Method
from lod_fenicsx.readers.curves import read_curve
from lod_fenicsx.readers.fields import FieldFile, read_raster
from lod_fenicsx.readers.fields.read import cell_values
from lod_fenicsx.readers.meshes import MeshData, read_mesh
from lod_fenicsx.readers.text import read_text
from lod_fenicsx.runtime.parallel import fail_together
from lod_fenicsx.runtime.petsc_options import PetscOptions
from lod_fenicsx.runtime.progress import log
from lod_fenicsx.solver.choice import choose

Result = TypeVar("Result")
_VOLUME = r"(?i)\.(p?vti|vtk|mh[ad]|nrrd|nhdr|dream3d)(\.gz)?$"


@dataclass(frozen=True)
class Inputs:
    """A checked case with its data.

    Attributes:
        table: `[mesh]`, with what the product has chosen. Its size includes any padding.
        mesh: The mesh file's content, or None for a box.
        lower, upper: The corners of the bounding box, without padding.
        cell_fields: The fields that have a value for each cell of the mesh file.
        implied: The curves that are smooth only because a stored run or study had them so.
    """

    case: Case
    table: MeshTable
    mesh: MeshData | None
    lower: np.ndarray
    upper: np.ndarray
    rasters: dict[str, Raster]
    cell_fields: dict[str, np.ndarray]
    curves: dict[str, CaseCurve]
    curve_tables: dict[str, np.ndarray]
    implied: tuple[str, ...] = ()

    @property
    def fine_cells(self) -> tuple[int, ...]:
        """Of a box along each axis, without padding."""
        assert self.table.cells is not None and self.table.refinement is not None
        padded = np.array(self.table.cells) * self.table.refinement
        return tuple(np.rint(padded * self.upper / self.table.size).astype(int).tolist())

    def problem(self) -> dict[str, Any]:
        """The case's keys as they enter the digests of stored runs and studies."""
        case = self.case.resolved()
        # The mesh itself shows whether it is curved, and a stored run whether it is lumped.
        case["mesh"].pop("curved", None)
        if case["equation"]["lumped"] == "auto":
            del case["equation"]["lumped"]
        # A run that was refused at the end of a table may go on once the case says how.
        for name, curve in case["curves"].items():
            curve.pop("beyond", None)
            curve.setdefault("interpolation", "linear")
            if name in self.implied:
                del curve["interpolation"]
        # What `stretch` does shows in the rasters. A stored digest without a size stands for the
        # unit box, except with a volume.
        for name, field in case["fields"].items():
            if name in self.rasters and "file" in field:
                field.pop("stretch", None)
                is_sized = self.rasters[name].faces and not (self.mesh or self.case.mesh.size)
                if is_sized and not re.search(_VOLUME, field["file"]):
                    case["mesh"]["size"] = self.upper.tolist()
        return case

    def digest(self, keys: dict[str, Any] | None = None) -> str:
        """Changes with the input files, and with these keys or those of the fine problem."""
        # Of the method's keys, only the mean belongs to the fine problem.
        case = keys or self.problem() | {"method": self.case.method["mean"], "output": None}
        digest = hashlib.sha256(json.dumps(case).encode())
        arrays = [raster.values for raster in self.rasters.values()] + [*self.curve_tables.values()]
        arrays += [one for raster in self.rasters.values() for one in raster.shares or ()]
        arrays += self.cell_fields.values()
        if self.mesh is not None:
            arrays += [v for v in vars(self.mesh).values() if isinstance(v, np.ndarray)]
            digest.update(repr((self.mesh.cell_names, self.mesh.facet_names)).encode())
        for array in arrays:
            digest.update(repr(array.shape).encode() + np.ascontiguousarray(array).tobytes())
        return digest.hexdigest()


def with_curves_as_stored(inputs: Inputs, is_stored: Callable[[Inputs], bool]) -> Inputs:
    """The case, with smooth curves if the run or study that it goes on with had no straight ones.

    Args:
        is_stored: Whether the results folder holds that case. It is collective.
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
        beyond = (
            "linear" if specs[name].beyond is specs[name].period is None else specs[name].beyond
        )
        specs[name] = specs[name].model_copy(update={"interpolation": "smooth", "beyond": beyond})
    case = case.model_copy(update={"curves": specs})
    curves = {name: CaseCurve(case, name, *table) for name, table in inputs.curve_tables.items()}
    return replace(inputs, case=case, curves=curves, implied=names)


def read_inputs(
    comm: MPI.Comm,
    path: Path,
    overrides: Sequence[str] = (),
    effective: str | None = None,
    asks_for_the_basis: bool = False,
) -> Inputs:
    """Collective.

    Args:
        overrides: Texts `KEY=VALUE`, as for `--set`.
        effective: The boundary, if the case is read for its effective properties.
        asks_for_the_basis: Whether the command line does so, by `--basis` or `study`.
    """
    with fail_together(comm):
        data = _parse_toml(path)
        for override in overrides:
            _override(data, override)
        case = parse_case(data, effective is not None, asks_for_the_basis)
        folder, mesh = path.parent, None
        if effective is not None:
            _check_for_effective(case, bool(data.get("boundary")))
        if case.mesh.file is not None:
            facets = None if case.mesh.facet_file is None else folder / case.mesh.facet_file
            file, curved = folder / case.mesh.file, case.mesh.curved is not False
            mesh = _naming("mesh.file", partial(read_mesh, file, facet_file=facets, curved=curved))
            if case.mesh.cell_type not in (None, mesh.cell_type):
                raise InputError(f"mesh.cell_type is wrong: the file has {mesh.cell_type} cells.")
            names = " with ".join(filter(None, (case.mesh.file, case.mesh.facet_file)))
            _log("mesh.file", f"{names}, {_mesh_summary(mesh)}")

        rasters, cell_fields = _read_fields(case, folder, mesh, with_labels=effective is not None)
        is_fine = effective is not None or not (asks_for_the_basis or _has_a_coarse_scale(case))
        table, lower, upper = _domain(case, mesh, rasters, effective, is_fine)
        if not data.get("boundary") and (effective or len(table.periodic or ()) == len(upper)):
            case = case.model_copy(update={"boundary": []})

        tables, curves, calendar = {}, {}, case.time.calendar if case.time else None
        for name, spec in case.curves.items():
            key = f"curves.{name}"
            read = partial(read_curve, spec, folder, partial(_log, key), calendar=calendar)
            tables[name] = np.array(_naming(key, partial(read, is_law=is_law(case, name))))
            curves[name] = _naming(key, partial(CaseCurve, case, name, *tables[name]))
    return Inputs(case, table, mesh, lower, upper, rasters, cell_fields, curves, tables)


def _read_fields(
    case: Case, folder: Path, mesh: MeshData | None, with_labels: bool
) -> tuple[dict[str, Raster], dict[str, np.ndarray]]:
    """The rasters, and the fields from the mesh's own file.

    The first raster tells the dimension, if nothing else does.
    """
    rasters, on_cells, box = {}, {}, None if mesh is None else mesh.bounding_box()
    dim = stated_dimension(case.mesh) if mesh is None else mesh.points.shape[1]
    for name, spec in case.fields.items():
        if not isinstance(spec, FieldFile):
            continue
        key, path = f"fields.{name}", folder / spec.file
        if mesh and dim and path.resolve() == (folder / str(case.mesh.file)).resolve():
            on_cells[name] = own = _naming(
                key, partial(cell_values, path, spec, mesh.cell_data, dim)
            )
            _log(key, f"cell data of the mesh, values {own.min():g} to {own.max():g}")
        else:
            read = partial(read_raster, spec, folder, dim, partial(_log, key), with_labels, box)
            rasters[name] = _naming(key, read)
            dim = rasters[name].dim
    return rasters, on_cells


def _domain(
    case: Case,
    mesh: MeshData | None,
    rasters: dict[str, Raster],
    effective: str | None,
    is_fine: bool,
) -> tuple[MeshTable, np.ndarray, np.ndarray]:
    """The whole `[mesh]` table and the bounding box. The random fields join `rasters`."""
    random = {name: spec for name, spec in case.fields.items() if isinstance(spec, RandomField)}
    if mesh is not None:
        lower, upper = mesh.bounding_box()
    else:
        if case.mesh.cells is None:
            rasters |= {name: on_equal_cells(name, raster) for name, raster in rasters.items()}
        sizes = [one.cells for one in rasters.values()] + [one.cells for one in random.values()]
        upper = box_size(case.mesh, sizes)
        upper = upper if case.mesh.size else stated_size(upper, rasters)
        lower = np.zeros_like(upper)
    for name, spec in random.items():
        rasters[name] = _naming(f"fields.{name}", partial(random_raster, spec, lower, upper))
        _log(
            f"fields.{name}", f"random ({spec.random}, seed {spec.seed}), {rasters[name].summary()}"
        )
    # A saved study's digest depends on their order.
    for name in [name for name in case.fields if name in rasters]:
        rasters[name] = rasters.pop(name)
    axes = case.mesh.periodic or () if effective is None else AXES[: len(upper)]
    periodic = _naming("mesh", partial(checked_axes, axes, len(upper)))
    periodic = periodic if effective in (None, "periodic") else ()
    table = case.mesh.model_copy(update={"periodic": [AXES[axis] for axis in periodic]})
    if mesh is not None:
        return table, lower, upper
    table = table.model_copy(update={"size": upper.tolist()})
    if table.cells is None:
        count, may_halve = case.equation.components or 1, case.method["linear_solver"] != "stars"
        table, upper = box_of_images(table, rasters, periodic, count, is_fine and may_halve)
    return with_two_cells(table, periodic), lower, upper


def _has_a_coarse_scale(case: Case) -> bool:
    """Whether the coarse mesh serves a basis or a learned space, and not only the linear solver."""
    if case.time is not None or case.solve_count > 1:
        return True
    return choose(Method(**case.method), False, PetscOptions("lod_")).start == "basis"


def _check_for_effective(case: Case, has_boundary: bool) -> None:
    given = {
        "[[boundary]]": has_boundary,
        "[[point_source]]": case.point_source,
        "[series]": case.series.columns,
        "[time]": case.time,
        "equation.source": case.equation.source not in (0, "0"),
        "equation.reaction": case.equation.reaction,
        "method.mean": case.method["mean"] is not None,
    }
    if keys := [key for key, value in given.items() if value]:
        raise InputError(
            "effective sets the loads and the boundary conditions itself, so the case must not "
            f"have {' or '.join(keys)}. --set KEY= removes a key."
        )


def _log(key: str, text: str) -> None:
    log.info(f"{key}: {text}")


def _mesh_summary(mesh: MeshData) -> str:
    parts = [f"{len(mesh.cells):,} {mesh.cell_type} cells"]
    if mesh.bulges is not None:
        parts.append("curved")
    for axis, values in zip("xyz", mesh.points.T, strict=False):
        parts.append(f"{axis} {values.min():.9g} to {values.max():.9g}")
    for kind, tags in (("cell", mesh.cell_tags), ("facet", mesh.facet_tags)):
        if tags is not None and len(found := np.unique(tags)):
            listed = map(str, found) if len(found) <= 8 else (f"{found[0]} to {found[-1]}",)
            parts.append(f"{kind} tags {' '.join(listed)}")
    return ", ".join(parts)


def _naming(key: str, read: Callable[[], Result]) -> Result:
    try:
        return read()
    except InputError as error:
        raise InputError(f"{key}: {error}") from None


def _parse_toml(path: Path) -> dict[str, Any]:
    text = read_text(path)
    if not text.strip():
        raise InputError(f"{path} is empty.")
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise InputError(f"{path} nests its tables or lists too deeply.") from None
    except ValueError as error:
        found, quote = re.search(r"at line (\d+)", str(error)), ""
        if found:
            line = text.split("\n")[int(found[1]) - 1]
            quote = f" The line reads: {line.strip()[:120]}{_hint(line)}"
        raise InputError(f"{path} is not valid TOML: {error}.{quote}") from None


def _hint(line: str) -> str:
    hints = {
        r"^\s*```": "remove the code fences",
        r"[“”‘’„]": "use straight quotes",
        r"=\s*-?\d+,\d": "use a decimal point",
        r"\d[dD][+-]?\d": "write exponents with e",
        r"\\": "write paths with /",
        "\u00a0": "replace the no-break spaces",
        r"=\s*[A-Za-z(]": "put formulas and words in quotes, and true and false in lower case",
        r"=\s*-?\.\d|\d\.(?!\d)": "write digits on both sides of a decimal point",
    }
    return next((f" ({hint})" for sign, hint in hints.items() if re.search(sign, line)), "")


def _override(data: dict[str, Any], text: str) -> None:
    key, equals, literal = text.partition("=")
    parts = re.sub(r"\[(\d+)\]", r".\1", key.strip()).split(".")
    if not equals or not all(parts):
        raise InputError(f"--set needs KEY=VALUE, such as method.layers=3, not {text!r}.")
    try:
        value = tomllib.loads(f"value = {literal}")["value"]
    except (ValueError, RecursionError):
        value = literal.strip()
    table: Any = data
    for depth, part in enumerate(parts):
        index: Any = part
        if isinstance(table, list) and part.isdecimal() and int(part) < len(table):
            index = int(part)
        elif not isinstance(table, dict):
            raise InputError(f"--set {key}: {'.'.join(parts[:depth])} has no entry {part}.")
        elif depth < len(parts) - 1:
            table.setdefault(part, {})
        if depth < len(parts) - 1:
            table = table[index]
    if literal.strip():
        table[index] = value
    elif isinstance(table, list) or index in table:
        del table[index]
    else:
        raise InputError(f"--set {key}= removes a key, but the case does not have this one.")
