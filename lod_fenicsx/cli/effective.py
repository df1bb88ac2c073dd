"""`lod-fenicsx effective`."""

import json
from argparse import Namespace
from contextlib import ExitStack, nullcontext, suppress
from dataclasses import asdict, dataclass
from functools import partial
from pathlib import Path

from mpi4py import MPI

import numpy as np

from lod_fenicsx.case.core import core_of
from lod_fenicsx.case.degree import check_locking, with_suitable_degree
from lod_fenicsx.case.evaluation import law_key
from lod_fenicsx.case.grids import LOAD_FILES, write_load
from lod_fenicsx.case.inputs import Inputs
from lod_fenicsx.case.labels import Labels
from lod_fenicsx.case.materials import VoxelLaw, voxel_sample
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
from lod_fenicsx.homogenization.fields import Fields
from lod_fenicsx.homogenization.linear import LinearSample
from lod_fenicsx.homogenization.phases import Phase
from lod_fenicsx.homogenization.properties import EffectiveProperties
from lod_fenicsx.homogenization.public import homogenize
from lod_fenicsx.homogenization.sample import HomogenizationSample
from lod_fenicsx.mesh.nested import hierarchy_of
from lod_fenicsx.mesh.raster import describe
from lod_fenicsx.mesh.slab import Slab
from lod_fenicsx.method import Method
from lod_fenicsx.readers.fields.values import MISSING
from lod_fenicsx.runtime.diagnostics import versions
from lod_fenicsx.runtime.parallel import fail_together
from lod_fenicsx.runtime.progress import Stopwatch
from lod_fenicsx.solver.approximations import Truth
from lod_fenicsx.solver.task import Task
from lod_fenicsx.writers.graphs import effective_picture
from lod_fenicsx.writers.output_folder import check_writable, remove_stale_files, staged_files
from lod_fenicsx.writers.tables import json_text, write_whole

#: The version of the layout of effective.json.
EFFECTIVE_FORMAT = 1
#: The properties, the phase of each label's number, and the expected bytes of memory.
_Outcome = tuple[EffectiveProperties, dict[int, Phase], int]


def effective(comm: MPI.Comm, args: Namespace, console: Console) -> None:
    """Find a case's effective properties, print them, and write them."""
    watch = Stopwatch()
    directory = args.output or Path("results") / f"{args.case.stem}-effective"
    check_writable(comm, directory)
    with watch.stage("input"):
        inputs = read_in_slabs(comm, args.case, args.set, args.boundary)
    _warn_of_idle_keys(inputs)
    case, table = inputs.case, inputs.case.effective or EffectiveTable()
    folder = staged_files(comm, directory / "fields", LOAD_FILES) if args.fields else nullcontext()
    with folder as staging:
        estimate = case.output.mesh_error
        job = _Job(comm, args, watch, console, Method(**case.method), table, staging, estimate)
        try:
            found, by_number, expected = job.on_voxels(inputs) or job.on_a_mesh(inputs)
        except TensorError as error:
            raise InputError(f"{law_key(case.equation)}: {error}") from None
    warn_of_unused(comm, args.petsc_options)
    labels = Labels(inputs)
    labelled = labels.named(by_number)
    core = core_of(found, labelled, labels.is_prism(comm)) if MISSING in labelled else None
    record = {"format": EFFECTIVE_FORMAT, **asdict(found), "gradients": table.gradients}
    if not table.gradients:
        del record["gradients"], record["responses"]
    record |= {"labels": {name: asdict(one) for name, one in labelled.items()}, "core": core}
    record = json.loads(json.dumps(record, default=np.ndarray.tolist))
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


@dataclass(frozen=True)
class _Job:
    """The two routes to the properties: on voxels, and on a mesh. Its methods are collective.

    Attributes:
        staging: The folder that gets each load's fields, if they are wanted.
        estimate: The value of `output.mesh_error`.
    """

    comm: MPI.Comm
    args: Namespace
    watch: Stopwatch
    console: Console
    method: Method
    table: EffectiveTable
    staging: Path | None
    estimate: str | bool

    def on_voxels(self, inputs: Inputs) -> _Outcome | None:
        """Solve without a mesh, or return None if the case needs a mesh."""
        cells, boundary = voxels_of(inputs), self.args.boundary
        if cells is None or self.method.linear_solver not in ("auto", "multigrid"):
            return None
        if (degree := inputs.case.mesh.degree) == 2 or self.estimate == "full":
            return None
        with self.watch.stage("setup"):
            law = VoxelLaw(inputs)
        if self.table.gradients and not law.is_proportional:
            return None
        self._announce(f"{describe(cells)} voxels")
        need = partial(expected_for_voxels, self.comm, has_fields=self.args.fields)
        with ExitStack() as stack:
            expected = stack.enter_context(within_memory(self.comm, inputs, need, True))
            with self.watch.stage("setup"):
                slab = Slab(self.comm, cells, inputs.upper, boundary == "periodic")
                options = {"may_lock": degree == 1, "estimates": bool(self.estimate)}
                if (sample := voxel_sample(law, slab, Labels(inputs), boundary, **options)) is None:
                    self.console.note("The law's tensor is not symmetric, so it needs a mesh.")
                    return None
            if not sample.is_conforming:
                stack.close()
                need = partial(need, has_b_bar=True)
                expected = stack.enter_context(within_memory(self.comm, inputs, need, True))
            cause = "they are voxels" if sample.is_conforming else "Poisson's ratio is high"
            self.console.note(f"The elements have {sample.element}, since {cause}.")
            if degree == 1 and sample.is_nearly_incompressible:
                warn(
                    "The body is nearly incompressible, so elements of degree 1 lock, and its "
                    "moduli may be far too high. Without mesh.degree = 1 they do not lock."
                )
            self.console.note("The linear solver is multigrid, since on voxels it needs no matrix.")
            try:
                return self._homogenize(sample, expected)
            except ConvergenceError as error:
                self.console.note(f"A mesh takes over from the voxels. {error}")
        return None

    def on_a_mesh(self, inputs: Inputs) -> _Outcome:
        inputs = with_whole_images(self.comm, inputs)
        inputs = with_suitable_degree(self.comm, inputs)
        need = partial(expected_memory, self.comm, is_effective=True)
        with within_memory(self.comm, inputs, need, True) as expected:
            with self.watch.stage("mesh"):
                meshes = create_meshes(self.comm, inputs, inputs.table, with_basis=False)
            hierarchy = hierarchy_of(meshes)
            count, kind = len(hierarchy.topology.cells), hierarchy.pattern.cell_type.name
            self._announce(f"{count:,} coarse {kind} cells, refinement {meshes.refinement}")
            self.console.note(
                f"The elements have degree {inputs.degree}, since {inputs.degree_cause}."
            )
            with self.watch.stage("input"):
                model = Model(inputs, meshes)
            task = Task(Forms(model.F, model.u, sign=1), hierarchy, [], self.method)
            labels = Labels(inputs).of_children(hierarchy)
            with self.watch.stage("setup"):
                truth = Truth(model.F, model.exact_data())
                sample = LinearSample(task, self.args.boundary, labels, self.estimate, truth)
                check_locking(inputs, sample.equation, model.displacement)
            return self._homogenize(sample, expected)

    def _homogenize(self, sample: HomogenizationSample, expected: int) -> _Outcome:
        show = None if self.staging is None else partial(self._write, self.staging)
        wanted = self.table.gradients, self.table.lower_bound, show
        found = homogenize(sample, self.watch, self.method.tolerance, *wanted)
        return found, sample.mixture.labelled, expected

    def _write(self, staging: Path, fields: Fields) -> None:
        with self.watch.stage("output"):
            write_load(staging, fields)

    def _announce(self, cells: str) -> None:
        args, ranks = self.args, self.comm.size
        self.console.say(f"{args.case.name}: {cells}, {args.boundary} boundaries, ranks {ranks}")


def _warn_of_idle_keys(inputs: Inputs) -> None:
    usual, given = asdict(Method()), inputs.case.method
    del usual["tolerance"], usual["linear_solver"], usual["solve_in"]
    if keys := ", ".join(key for key in usual if given[key] != usual[key]):
        warn(f"effective takes tolerance and linear_solver from [method], so {keys} has no effect.")
