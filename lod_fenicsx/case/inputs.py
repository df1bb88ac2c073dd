"""Reads a case file and the files that it names."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from mpi4py import MPI

import numpy as np

from lod_fenicsx.case.box import box_corners, complete_table, on_equal_cells, stated_dimension
from lod_fenicsx.case.parsing import parse_case, prefixed, read_tables
from lod_fenicsx.case.random_fields import RandomField, RandomParameter, random_raster
from lod_fenicsx.case.records import CaseCurve, is_law
from lod_fenicsx.case.schema import Case, MeshTable
from lod_fenicsx.errors import InputError
from lod_fenicsx.mesh.raster import Raster
from lod_fenicsx.method import Method
from lod_fenicsx.readers.curves import read_curve
from lod_fenicsx.readers.fields import FieldFile, read_raster
from lod_fenicsx.readers.fields.read import cell_values
from lod_fenicsx.readers.meshes import MeshData, read_mesh
from lod_fenicsx.runtime.parallel import fail_together
from lod_fenicsx.runtime.petsc_options import PetscOptions
from lod_fenicsx.runtime.progress import log
from lod_fenicsx.solver.choice import choose


@dataclass(frozen=True)
class Inputs:
    """A checked case with its data.

    Attributes:
        table: `[mesh]`, with all open keys filled in. Its size includes any padding.
        mesh: The mesh file's content, or None for a box.
        lower, upper: The corners of the bounding box, without padding.
        cell_fields: The fields that have a value for each cell of the mesh file.
        curve_tables: The two columns of each curve, as they were read.
        implied: The curves that are smooth only because a stored run or study had them so.
        degree_cause: Why the elements have their degree, as a clause that can follow "since".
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
    degree_cause: str = ""

    @property
    def degree(self) -> int:
        """The degree of the elements. "auto" counts as 1 until `choose_degree` has settled it."""
        return 2 if self.table.degree == 2 else 1

    @property
    def quadrature_degree(self) -> int:
        """The degree of the rule. One below 4 would leave modes of degree 2 without energy."""
        return max(self.case.equation.quadrature_degree, 4 * (self.degree == 2))

    @property
    def fine_cells(self) -> tuple[int, ...]:
        """The number of fine cells along each axis of a box, without padding."""
        assert self.table.cells is not None and self.table.refinement is not None
        padded = np.array(self.table.cells) * self.table.refinement
        return tuple(np.rint(padded * self.upper / self.table.size).astype(int).tolist())


def read_inputs(
    comm: MPI.Comm,
    path: Path,
    overrides: Sequence[str] = (),
    effective: str | None = None,
    asks_for_the_basis: bool = False,
) -> Inputs:
    """Read and check a case file and its data. Collective.

    Args:
        overrides: Texts `KEY=VALUE`, as for `--set`.
        effective: The boundary, if the case is read for its effective properties.
        asks_for_the_basis: Whether the command line asks for it, by `--basis` or `study`.
    """
    with fail_together(comm):
        data, folder = read_tables(path, overrides), path.parent
        case = parse_case(data, effective is not None, asks_for_the_basis)
        for name, spec in case.parameters.items():
            if isinstance(spec, RandomParameter):
                _log(f"parameters.{name}", f"random ({spec.random}), median {spec.quantile(0.5):g}")
        mesh = _read_mesh(case.mesh, folder)
        rasters, cell_fields = _read_fields(case, folder, mesh, with_labels=effective is not None)
        lower, upper = box_corners(case, rasters) if mesh is None else mesh.bounding_box()
        rasters = _with_random_fields(case, rasters, lower, upper)
        needs_basis = effective is None and (asks_for_the_basis or _has_a_coarse_scale(case))
        table = complete_table(case, rasters, upper, effective, needs_basis)
        if not data.get("boundary") and (effective or len(table.periodic or ()) == len(upper)):
            case = case.model_copy(update={"boundary": []})

        tables, curves = {}, {}
        calendar = case.time.calendar if case.time else None
        for name, spec in case.curves.items():
            with prefixed(f"curves.{name}: "):
                note = partial(_log, f"curves.{name}")
                rows = read_curve(spec, folder, note, calendar=calendar, is_law=is_law(case, name))
                tables[name] = np.array(rows)
                curves[name] = CaseCurve(case, name, *tables[name])
    return Inputs(case, table, mesh, lower, upper, rasters, cell_fields, curves, tables)


def _read_mesh(table: MeshTable, folder: Path) -> MeshData | None:
    if table.file is None:
        return None
    curved = table.curved is not False
    facet_file = None if table.facet_file is None else folder / table.facet_file
    with prefixed("mesh.file: "):
        mesh = read_mesh(folder / table.file, facet_file=facet_file, curved=curved)
    if table.cell_type not in (None, mesh.cell_type):
        raise InputError(f"mesh.cell_type is wrong: the file has {mesh.cell_type} cells.")
    names = " with ".join(filter(None, (table.file, table.facet_file)))
    _log("mesh.file", f"{names}, {_mesh_summary(mesh)}")
    return mesh


def _read_fields(
    case: Case, folder: Path, mesh: MeshData | None, with_labels: bool
) -> tuple[dict[str, Raster], dict[str, np.ndarray]]:
    """Return the rasters, and the fields from the mesh's own file."""
    rasters, on_cells = {}, {}
    box = None if mesh is None else mesh.bounding_box()
    dim = stated_dimension(case.mesh) if mesh is None else mesh.points.shape[1]
    for name, spec in case.fields.items():
        if not isinstance(spec, FieldFile):
            continue
        note, path = partial(_log, f"fields.{name}"), folder / spec.file
        with prefixed(f"fields.{name}: "):
            if mesh and dim and path.resolve() == (folder / str(case.mesh.file)).resolve():
                on_cells[name] = values = cell_values(path, spec, mesh.cell_data, dim)
                note(f"cell data of the mesh, values {values.min():g} to {values.max():g}")
            else:
                rasters[name] = read_raster(spec, folder, dim, note, with_labels, box)
                # The first raster tells the dimension, if nothing else does.
                dim = rasters[name].dim
    if mesh is None and case.mesh.cells is None:
        rasters = {name: on_equal_cells(name, raster) for name, raster in rasters.items()}
    return rasters, on_cells


def _with_random_fields(
    case: Case, from_files: dict[str, Raster], lower: np.ndarray, upper: np.ndarray
) -> dict[str, Raster]:
    """Return all rasters in the order of `[fields]`, on which the digests depend."""
    rasters = {}
    for name, spec in case.fields.items():
        if name in from_files:
            rasters[name] = from_files[name]
        elif isinstance(spec, RandomField):
            with prefixed(f"fields.{name}: "):
                rasters[name] = raster = random_raster(spec, lower, upper)
            _log(f"fields.{name}", f"random ({spec.random}, seed {spec.seed}), {raster.summary()}")
    return rasters


def _has_a_coarse_scale(case: Case) -> bool:
    """Whether the coarse mesh serves a basis or a learned space, and not only the linear solver."""
    if case.time is not None or case.solve_count > 1:
        return True
    return choose(Method(**case.method), False, PetscOptions("lod_")).start == "basis"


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
