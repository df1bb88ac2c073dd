"""`lod-fenicsx effective`."""

from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import asdict, dataclass
from functools import partial
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np

from lod_fenicsx.case.core import core_of
from lod_fenicsx.case.evaluation import law_key
from lod_fenicsx.case.grids import LOAD_FILES, write_load
from lod_fenicsx.case.inputs import Inputs
from lod_fenicsx.case.labels import Labels
from lod_fenicsx.case.materials import VoxelLaw, materials_of
from lod_fenicsx.case.memory import expected_for_voxels, expected_memory, within_memory
from lod_fenicsx.case.meshes import create_meshes
from lod_fenicsx.case.model import Model
from lod_fenicsx.case.scan import read_in_slabs, voxels_of, with_whole_images
from lod_fenicsx.case.schema import EffectiveTable
from lod_fenicsx.cli.console import Console
from lod_fenicsx.cli.effective_report import report
from lod_fenicsx.cli.petsc_options import warn_of_unused
from lod_fenicsx.cli.results import memory_entry
from lod_fenicsx.errors import ConvergenceError, InputError, TensorError, warn
from lod_fenicsx.forms.equation import Forms
from lod_fenicsx.homogenization.fields import Fields, Show
from lod_fenicsx.homogenization.steps import Found, Request, homogenize, homogenize_voxels
from lod_fenicsx.homogenization.voxels import VoxelSample
from lod_fenicsx.mesh.nested import hierarchy_of
from lod_fenicsx.mesh.raster import describe
from lod_fenicsx.mesh.slab import Slab
from lod_fenicsx.method import Method
from lod_fenicsx.readers.fields.values import MISSING
from lod_fenicsx.runtime.diagnostics import versions
from lod_fenicsx.runtime.parallel import fail_together
from lod_fenicsx.runtime.progress import Stopwatch
from lod_fenicsx.solver.task import Task
from lod_fenicsx.writers.graphs import effective_picture
from lod_fenicsx.writers.output_folder import check_writable, remove_stale_files, staged_files
from lod_fenicsx.writers.tables import json_text, write_whole

EFFECTIVE_FORMAT = 1


def effective(comm: MPI.Comm, args: Namespace, console: Console) -> None:
    """Find a case's effective properties, print them, and write them."""
    watch = Stopwatch()
    directory = args.output or Path("results") / f"{args.case.stem}-effective"
    check_writable(comm, directory)
    with watch.stage("input"):
        inputs = read_in_slabs(comm, args.case, args.set, args.boundary)
    _warn_of_idle_keys(inputs)
    case, table = inputs.case, inputs.case.effective or EffectiveTable()
    with _writer_of_fields(comm, directory / "fields" if args.fields else None, watch) as show:
        job = _Job(comm, args, watch, console, Request(table.gradients, table.lower_bound, show))
        try:
            (found, by_number), expected = job.on_voxels(inputs) or job.on_a_mesh(inputs)
        except TensorError as error:
            raise InputError(f"{law_key(case.equation)}: {error}") from None
    warn_of_unused(comm, args.petsc_options)
    labels = Labels(inputs)
    labelled = labels.named(by_number)
    core = core_of(found, labelled, labels.is_prism(comm)) if MISSING in labelled else None
    record = {"format": EFFECTIVE_FORMAT, **_plain(asdict(found)), "gradients": table.gradients}
    if not table.gradients:
        del record["gradients"], record["responses"]
    record |= {
        "labels": {name: _plain(asdict(one)) for name, one in labelled.items()},
        "core": core,
    }
    record |= {"ranks": comm.size, "seconds": dict(watch.seconds)}
    record |= {"memory": memory_entry(comm, expected), "case": case.resolved()}
    record |= {"warnings": console.warnings, "versions": versions()}
    with fail_together(comm):
        if comm.rank == 0:
            directory.mkdir(parents=True, exist_ok=True)
            if not args.fields:
                remove_stale_files(directory / "fields", LOAD_FILES)
                with suppress(OSError):
                    (directory / "fields").rmdir()
            (directory / "effective.png").unlink(missing_ok=True)
            write_whole(directory / "effective.json", json_text(record))
            if args.plot:
                write_whole(directory / "effective.png", effective_picture(record))
    for part in report(found, labelled, core, inputs):
        console.say(part) if isinstance(part, str) else console.table(part)
    console.say("Seconds: " + ", ".join(f"{k} {v:.2f}" for k, v in watch.seconds.items()))
    console.say(
        f"Results are in {directory}" + ", and the fields in its folder fields" * args.fields
    )


@contextmanager
def _writer_of_fields(
    comm: MPI.Comm, folder: Path | None, watch: Stopwatch
) -> Iterator[Show | None]:
    if folder is None:
        yield None
        return
    with staged_files(comm, folder, LOAD_FILES) as staging:

        def write(fields: Fields) -> None:
            with watch.stage("output"):
                write_load(staging, fields)

        yield write


@dataclass(frozen=True)
class _Job:
    """The two ways to the properties. Each also returns the memory that it has expected."""

    comm: MPI.Comm
    args: Namespace
    watch: Stopwatch
    console: Console
    request: Request

    def on_voxels(self, inputs: Inputs) -> tuple[Found, int] | None:
        """None if the case needs a mesh."""
        comm, boundary, method = self.comm, self.args.boundary, Method(**inputs.case.method)
        if (cells := voxels_of(inputs)) is None or method.linear_solver not in (
            "auto",
            "multigrid",
        ):
            return None
        with self.watch.stage("setup"):
            law = VoxelLaw(inputs)
        if self.request.gradients and not law.is_proportional:
            return None
        self._announce(f"{describe(cells)} voxels")
        need = partial(expected_for_voxels, comm, has_fields=self.args.fields)
        with within_memory(comm, inputs, need, True) as expected:
            with self.watch.stage("setup"):
                slab = Slab(comm, cells, inputs.upper, boundary == "periodic")
                if (materials := materials_of(law, slab, Labels(inputs))) is None:
                    self.console.note("The law's tensor is not symmetric, so it needs a mesh.")
                    return None
                sample = VoxelSample(*materials, boundary)
            self.console.note("The linear solver is multigrid, since on voxels it needs no matrix.")
            try:
                found = homogenize_voxels(sample, self.request, method.tolerance, self.watch)
                return found, expected
            except ConvergenceError as error:
                self.console.note(f"A mesh takes over from the voxels. {error}")
        return None

    def on_a_mesh(self, inputs: Inputs) -> tuple[Found, int]:
        comm, watch, inputs = self.comm, self.watch, with_whole_images(self.comm, inputs)
        need = partial(expected_memory, comm, is_effective=True)
        with within_memory(comm, inputs, need, True) as expected:
            with watch.stage("mesh"):
                meshes = create_meshes(comm, inputs, inputs.table, with_basis=False)
            hierarchy = hierarchy_of(meshes)
            cells = (
                f"{len(hierarchy.topology.cells):,} coarse {hierarchy.pattern.cell_type.name} cells"
            )
            self._announce(f"{cells}, refinement {meshes.refinement}")
            with watch.stage("input"):
                model = Model(inputs, meshes)
            task = Task(
                Forms(model.F, model.u, sign=1), hierarchy, [], Method(**inputs.case.method)
            )
            labels = Labels(inputs).of_children(hierarchy)
            return homogenize(task, self.args.boundary, self.request, watch, labels), expected

    def _announce(self, cells: str) -> None:
        args, ranks = self.args, self.comm.size
        self.console.say(f"{args.case.name}: {cells}, {args.boundary} boundaries, ranks {ranks}")


def _warn_of_idle_keys(inputs: Inputs) -> None:
    usual, given = asdict(Method()), inputs.case.method
    del usual["tolerance"], usual["linear_solver"], usual["solve_in"]
    if keys := ", ".join(key for key in usual if given[key] != usual[key]):
        warn(f"effective takes tolerance and linear_solver from [method], so {keys} has no effect.")


def _plain(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _plain(entry) for key, entry in value.items()}
    if isinstance(value, tuple | list):
        return [_plain(entry) for entry in value]
    return value.tolist() if isinstance(value, np.ndarray) else value
