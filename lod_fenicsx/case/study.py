"""Convergence studies: one fine solution, and LOD solves over H, layers and points."""

import hashlib
import io
import json
import math
import time
from collections.abc import Sequence
from functools import cached_property
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np

from lod_fenicsx.case.digests import study_digest
from lod_fenicsx.case.inputs import Inputs
from lod_fenicsx.case.measures import ERRORS, best_approximation, relative_errors, solution_errors
from lod_fenicsx.case.meshes import create_meshes
from lod_fenicsx.case.model import Model, ModelForms
from lod_fenicsx.case.parsing import checked_method
from lod_fenicsx.case.run import Run
from lod_fenicsx.case.schema import MeshTable
from lod_fenicsx.errors import ConvergenceError, InputError, warn
from lod_fenicsx.method import Method
from lod_fenicsx.runtime.parallel import fail_together
from lod_fenicsx.runtime.progress import Stopwatch, log
from lod_fenicsx.writers.output_folder import check_writable
from lod_fenicsx.writers.tables import write_whole

Row = dict[str, Any]
# This text is part of the key of every saved row. Change it only if their numbers become invalid.
_ROW_FORMAT = "0.1.0"
#: The saved file with the mesh's error of the fine solution.
MESH_ERROR = "mesh-error.json"


def saved_folder(directory: Path, inputs: Inputs) -> Path:
    """Return the folder in which a study keeps the finished rows of this case."""
    return directory / f"saved-{study_digest(inputs)[:16]}"


def run_study(
    comm: MPI.Comm,
    inputs: Inputs,
    directory: Path,
    cells: Sequence[int] | None,
    layers: Sequence[int] | None,
    points: Sequence[str] | None,
    petsc_options: dict[str, Any],
) -> list[Row]:
    """Return the rows of the study's table. Rows that `directory` holds are not computed again.

    Args:
        petsc_options: The options in PETSc's database. Rows of other options are not reused.
    """
    case = inputs.case
    if case.solve_count > 1:
        raise InputError("A study takes one solve. Remove [series] from the case file.")
    if case.equation.components is not None:
        raise InputError("study takes a scalar u, so the case must not set equation.components.")
    if case.time is not None:
        raise InputError("study compares steady solves, so the case must not have a [time] table.")
    if case.has_bounds:
        raise InputError("study compares bases, and a basis cannot hold at_most or at_least.")
    # A study has the true errors, so it needs no estimates.
    method = case.method | ({"estimate": False} if case.method["estimate"] == "auto" else {})
    # Each row is a single solve, which is always checked.
    del method["check"]
    methods = [
        method | {"layers": m, "linearize_at": point}
        for point in dict.fromkeys(points or [case.method["linearize_at"]])
        for m in dict.fromkeys(layers or [case.method["layers"]])
    ]
    for method in methods:
        checked_method(method, case)
    tables = [_coarsened(inputs.table, count) for count in sorted(set(cells or ()))]
    store, rows = StudyStore(comm, saved_folder(directory, inputs)), []
    tasks: list[dict[str, Any] | str] = [*methods, "coarse_fem", "best_approximation"]
    for table in tables or [inputs.table]:
        mesh = _CoarseMesh(comm, inputs, table, store)
        for task in tasks:
            key = json.dumps([table.cells, _as_saved(task), petsc_options, _ROW_FORMAT])
            name = f"row-{hashlib.sha256(key.encode()).hexdigest()[:16]}.json"
            if (row := store.read_json(name)) is None:
                row = mesh.compute(task, methods[0])
                store.write_json(name, row)
            else:
                log.info(f"Already done: {_title(row)}")
            rows.append(row)
    return _with_rates(rows)


def _as_saved(task: dict[str, Any] | str) -> dict[str, Any] | str:
    """Return the options that name a saved row. Keys of later releases count only if in use."""
    if isinstance(task, str):
        return task
    unused = {name: getattr(Method, name) for name in ("mean", "start", "linear_solver")}
    unused["solve_in"] = "auto" if task["tolerance"] else "basis"
    return {key: value for key, value in task.items() if (key, value) not in unused.items()}


def _curve_of(row: Row) -> tuple[str, str, int]:
    """Return what the rows that differ only in H have in common."""
    layers = -1 if row["default_layers"] else row["layers"] or 0
    return row["method"], row["linearize_at"] or "", layers


class StudyStore:
    """The finished rows and the fine solution of a study. Its methods are collective."""

    def __init__(self, comm: MPI.Comm, folder: Path) -> None:
        self._comm, self._folder = comm, folder
        # The folder appears with its first file, so that bad input leaves nothing.
        check_writable(comm, folder)

    def read_function(self, names: np.ndarray) -> np.ndarray | None:
        """Return the fine solution at the named nodes, or None. It reads one piece at a time."""
        pieces = self.read_json("fine.json")
        if pieces is None:
            return None
        values = np.full(names.shape, np.nan)
        for name, digest in pieces.items():
            path = self._folder / name
            content = path.read_bytes() if path.is_file() else b""
            if hashlib.sha256(content).hexdigest() == digest:
                with np.load(io.BytesIO(content)) as piece:
                    known, found = piece["names"], np.isin(names, piece["names"])
                    values[found] = piece["values"][np.searchsorted(known, names[found])]
        return None if self._comm.allreduce(int(np.isnan(values).any())) else values

    def write_function(self, names: np.ndarray, values: np.ndarray) -> None:
        known, first = np.unique(names, return_index=True)
        content, name = io.BytesIO(), f"fine-{self._comm.rank}.npz"
        np.savez(content, names=known, values=values.ravel()[first])
        with fail_together(self._comm):
            self._write(name, content.getvalue())
        pieces = self._comm.allgather((name, hashlib.sha256(content.getvalue()).hexdigest()))
        self.write_json("fine.json", dict(pieces))

    def read_json(self, name: str) -> Any:
        try:
            data = json.loads((self._folder / name).read_text()) if self._comm.rank == 0 else None
        except (OSError, ValueError):
            data = None
        return self._comm.bcast(data)

    def write_json(self, name: str, data: Any) -> None:
        with fail_together(self._comm):
            if self._comm.rank == 0:
                self._write(name, json.dumps(data))

    def _write(self, name: str, content: str | bytes) -> None:
        self._folder.mkdir(parents=True, exist_ok=True)
        write_whole(self._folder / name, content)


class _CoarseMesh:
    """The study on one coarse mesh, which is built only if a row is missing."""

    def __init__(self, comm: MPI.Comm, inputs: Inputs, table: MeshTable, store: StudyStore) -> None:
        self._comm, self._inputs = comm, inputs
        self._table, self._store = table, store
        # Once a row has changed to the lumped scheme, the later rows keep that scheme.
        self._forms: ModelForms | None = None
        self._reference: np.ndarray | None = None

    @cached_property
    def _model(self) -> Model:
        return Model(self._inputs, create_meshes(self._comm, self._inputs, self._table))

    def compute(self, task: dict[str, Any] | str, any_method: dict[str, Any]) -> Row:
        """Return the row of some options, or of "coarse_fem" or "best_approximation"."""
        model, cells = self._model, self._table.cells
        model.reset_guess()
        start = time.perf_counter()
        method = Method(**(task if isinstance(task, dict) else any_method))
        run = Run(model, method, self._forms or model.forms)
        run.solver.follow_the_coefficient()
        space, is_lod = run.space, isinstance(task, dict)
        row: Row = {
            "cells": cells[0] if cells else len(space.topology.cells),
            "H": float(np.ptp(space.topology.corners(), axis=1).max()),
            "refinement": self._table.refinement,
            "method": method.formulation if is_lod else task,
            "layers": run.solver.planned_report().layers if is_lod else None,
            "linearize_at": method.linearize_at if is_lod else None,
            "default_layers": is_lod and method.layers is None,
        }
        log.info(f"Computing: {_title(row)}")
        try:
            if task == "coarse_fem":
                u = run.solver.solve_coarse_fem(space.read(model.u))
            elif is_lod and (shortfall := run.solve()):
                raise shortfall
        except ConvergenceError as error:
            raise ConvergenceError(f"{_title(row)}: {error}") from None
        if is_lod and method.tolerance is None and run.solver.solution.basis is None:
            warn(
                f"{_title(row)}: Newton's method failed in the basis, so this row has the "
                "errors of a solve on the fine mesh, and not those of the basis."
            )
        seconds = time.perf_counter() - start
        self._forms = run.forms
        if self._reference is None:
            self._reference = self._fine_solution(run)
        if is_lod and self._store.read_json(MESH_ERROR) is None:
            run.estimate_mesh_error(Stopwatch())
            self._store.write_json(MESH_ERROR, run.mesh_error)
        if is_lod:
            row["layers"] = run.solver.planned_report().layers
            return row | solution_errors(run.solver, self._reference) | {"seconds": seconds}
        if task == "best_approximation":
            u = best_approximation(space, self._reference)
        return row | relative_errors(space, self._reference, u, u) | {"seconds": seconds}

    def _fine_solution(self, run: Run) -> np.ndarray:
        space, table = run.space, self._table
        geometry = space.hierarchy.mesh.fine.geometry
        nodes = space.hierarchy.mesh.point_numbers()
        # The stored fine solution serves every coarse mesh and any number of ranks, so its nodes
        # need names that depend on neither.
        if table.cells is None:
            names = geometry.input_global_indices[nodes]
        else:
            counts = np.array(table.cells) * table.refinement
            lattice = np.rint(geometry.x[:, : geometry.dim] / table.size * counts).astype(np.int64)
            names = np.ravel_multi_index(tuple(lattice.T), tuple(counts + 1))[nodes]
        reference = self._store.read_function(names)
        if reference is None:
            log.info("Computing: the fine solution")
            guess = space.read(self._model.u)
            reference = run.measures.solve_reference(run.solver, guess)[0]
            self._store.write_function(names, reference)
        return reference


def _coarsened(table: MeshTable, count: int) -> MeshTable:
    """Return the table of the same fine mesh with `count` coarse cells along x."""
    if table.cells is None or table.refinement is None:
        raise InputError("--cells needs a box. With mesh.file, leave it out to vary the rest.")
    fine = [cells * table.refinement for cells in table.cells]
    if count < 1 or fine[0] % count or any(cells % (fine[0] // count) for cells in fine):
        raise InputError(
            f"--cells {count} does not divide the fine mesh of {'×'.join(map(str, fine))} cells "
            "into equal coarse cells."
        )
    refinement = fine[0] // count
    update = {"cells": [n // refinement for n in fine], "refinement": refinement}
    return table.model_copy(update=update)


def _title(row: Row) -> str:
    details = "" if row["layers"] is None else f", layers {row['layers']}, at {row['linearize_at']}"
    return f"{row['method']}, cells {row['cells']}{details}"


def _with_rates(rows: list[Row]) -> list[Row]:
    """Sort by curve, and add the observed order in H since the previous row."""
    order = list(dict.fromkeys(map(_curve_of, rows)))
    rows = sorted(rows, key=lambda row: (order.index(_curve_of(row)), row["cells"]))
    for before, row in zip([None, *rows], rows, strict=False):
        for name in ERRORS:
            row[f"{name}_rate"] = None
            if before and _curve_of(before) == _curve_of(row) and min(before[name], row[name]) > 0:
                row[f"{name}_rate"] = math.log(before[name] / row[name], before["H"] / row["H"])
    return rows
