"""Convergence studies: one fine solution, and LOD solves over H, layers and points."""

import math
import time
from collections.abc import Sequence
from functools import cached_property
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np

from lod_fenicsx.case import measures
from lod_fenicsx.case.inputs import Inputs
from lod_fenicsx.case.meshes import create_meshes
from lod_fenicsx.case.model import Model
from lod_fenicsx.case.run import Run
from lod_fenicsx.case.schema import MeshTable, check_method
from lod_fenicsx.case.study_store import StudyStore
from lod_fenicsx.errors import ConvergenceError, InputError, warn
from lod_fenicsx.method import Method
from lod_fenicsx.runtime.progress import log

Row = dict[str, Any]
ERRORS = ("h1", "l2", "macro_l2")
# This text is part of the key of every saved row. Change it only if their numbers become invalid.
_ROW_FORMAT = "0.1.0"


def saved_folder(directory: Path, inputs: Inputs) -> Path:
    """Where a study keeps the finished rows of this case."""
    return directory / f"saved-{inputs.digest()[:16]}"


def run_study(
    comm: MPI.Comm,
    inputs: Inputs,
    directory: Path,
    cells: Sequence[int] | None,
    layers: Sequence[int] | None,
    points: Sequence[str] | None,
    petsc_options: dict[str, Any],
) -> list[Row]:
    """The rows of the table. What `directory` holds of this study is not computed again.

    Args:
        petsc_options: Those in PETSc's database. Rows made with others are not reused.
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
        check_method(method, case.equation)
    tables = [_coarsened(inputs.table, count) for count in sorted(set(cells or ()))]
    store, rows = StudyStore(comm, saved_folder(directory, inputs)), []
    tasks: list[dict[str, Any] | str] = [*methods, "coarse_fem", "best_approximation"]
    for table in tables or [inputs.table]:
        mesh = _CoarseMesh(comm, inputs, table, store)
        for task in tasks:
            key = [table.cells, _as_saved(task), petsc_options, _ROW_FORMAT]
            row = store.row(key)
            if row is None:
                row = store.save_row(key, mesh.compute(task, methods[0]))
            else:
                log.info(f"Already done: {_title(row)}")
            rows.append(row)
    return _with_rates(rows)


def _as_saved(task: dict[str, Any] | str) -> dict[str, Any] | str:
    """The options under which a row is saved. They leave out later keys that are not in use."""
    if isinstance(task, str):
        return task
    unused = {name: getattr(Method, name) for name in ("mean", "start", "linear_solver")}
    unused["solve_in"] = "auto" if task["tolerance"] else "basis"
    return {key: value for key, value in task.items() if (key, value) not in unused.items()}


def curve_of(row: Row) -> tuple[str, str, int]:
    """What the rows that differ only in H have in common."""
    layers = -1 if row["default_layers"] else row["layers"] or 0
    return row["method"], row["linearize_at"] or "", layers


class _CoarseMesh:
    """The study on one coarse mesh, which is built only if a row is missing."""

    def __init__(self, comm: MPI.Comm, inputs: Inputs, table: MeshTable, store: StudyStore) -> None:
        self._comm, self._inputs, self._table, self._store = comm, inputs, table, store
        self._reference: np.ndarray | None = None

    @cached_property
    def _model(self) -> Model:
        return Model(self._inputs, create_meshes(self._comm, self._inputs, self._table))

    def compute(self, task: dict[str, Any] | str, any_method: dict[str, Any]) -> Row:
        self._model.reset_guess()
        start = time.perf_counter()
        run = Run(self._model, task if isinstance(task, dict) else any_method)
        run.solver.follow_the_coefficient()
        space, cells = run.space, self._table.cells
        row: Row = {
            "cells": cells[0] if cells else len(space.topology.cells),
            "H": float(np.ptp(space.topology.corners(), axis=1).max()),
            "refinement": self._table.refinement,
            "method": task if isinstance(task, str) else task["formulation"],
            "layers": None if isinstance(task, str) else run.solver.planned_report().layers,
            "linearize_at": None if isinstance(task, str) else task["linearize_at"],
            "default_layers": isinstance(task, dict) and task["layers"] is None,
        }
        log.info(f"Computing: {_title(row)}")
        try:
            if isinstance(task, dict):
                run.solve()
                if run.shortfall is not None:
                    raise run.shortfall
                if task["tolerance"] is None and run.solver.solution.basis is None:
                    warn(
                        f"{_title(row)}: Newton's method failed in the basis, so this row has the "
                        "errors of a solve on the fine mesh, and not those of the basis."
                    )
            elif task == "coarse_fem":
                u = run.solver.solve_coarse_fem(space.read(self._model.u))
        except ConvergenceError as error:
            raise ConvergenceError(f"{_title(row)}: {error}") from None
        seconds, reference = time.perf_counter() - start, self._fine_solution(run)
        if isinstance(task, dict):
            layers = run.solver.planned_report().layers
            return row | run.errors(reference) | {"layers": layers, "seconds": seconds}
        if task == "best_approximation":
            u = measures.best_approximation(space, reference)
        return row | measures.relative_errors(space, reference, u, u) | {"seconds": seconds}

    def _fine_solution(self, run: Run) -> np.ndarray:
        if self._reference is not None:
            return self._reference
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
        reference = self._store.function(names)
        if reference is None:
            log.info("Computing: the fine solution")
            guess = space.read(self._model.u)
            reference = measures.solve_reference(self._model, run.solver, guess)[0]
            self._store.save_function(names, reference)
        self._reference = reference
        return reference


def _coarsened(table: MeshTable, count: int) -> MeshTable:
    """The same fine mesh with `count` coarse cells along x."""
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
    order = list(dict.fromkeys(map(curve_of, rows)))
    rows = sorted(rows, key=lambda row: (order.index(curve_of(row)), row["cells"]))
    for before, row in zip([None, *rows], rows, strict=False):
        for name in ERRORS:
            row[f"{name}_rate"] = None
            if before and curve_of(before) == curve_of(row) and min(before[name], row[name]) > 0:
                row[f"{name}_rate"] = math.log(before[name] / row[name], before["H"] / row["H"])
    return rows
