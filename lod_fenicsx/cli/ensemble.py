"""`lod-fenicsx ensemble`.

Each group of ranks keeps a tally of its own samples, and saves that now and then. The first group
also takes over the files of earlier runs at the start, and those of the other groups at the end.
"""

import shutil
import time
from argparse import Namespace
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from mpi4py import MPI

from lod_fenicsx.case.degree import choose_degree, with_degree
from lod_fenicsx.case.digests import ensemble_identity
from lod_fenicsx.case.grids import write_fine_grid
from lod_fenicsx.case.groups import Group, failing_in_all_groups, in_groups
from lod_fenicsx.case.inputs import Inputs, read_inputs
from lod_fenicsx.case.memory import expected_for_samples, within_memory
from lod_fenicsx.case.meshes import create_meshes
from lod_fenicsx.case.samples import Sampler, check_ensemble
from lod_fenicsx.case.tally import Tally
from lod_fenicsx.cli.console import Console
from lod_fenicsx.cli.ensemble_report import ENSEMBLE, EnsembleReport
from lod_fenicsx.cli.petsc_options import warn_of_unused
from lod_fenicsx.cli.results import grid_name, memory_entry
from lod_fenicsx.errors import ConvergenceError, InputError, warn
from lod_fenicsx.forms.space import FineSpace
from lod_fenicsx.runtime.diagnostics import versions
from lod_fenicsx.runtime.parallel import fail_together
from lod_fenicsx.runtime.progress import Stopwatch, progress_log
from lod_fenicsx.writers.output_folder import OutputFolder, of_all_runs

_TALLY, _CLAIMS = "samples-{}.lod", "claims"
# After a save, a group works for this many times as long as the save took, and this many seconds.
_WORK_PER_SAVE, _LEAST_SECONDS = 50, 2.0
# Rank 0 holds the numbers of all samples, which take some kilobytes each.
_MOST_SAMPLES = 10**6


def ensemble(comm: MPI.Comm, args: Namespace, console: Console) -> None:
    """Solve the samples of a case side by side, and write their statistics."""
    if not 2 <= args.samples <= _MOST_SAMPLES:
        raise InputError(f"--samples must be from 2 to {_MOST_SAMPLES:,}, not {args.samples}.")
    directory, watch = args.output or Path("results") / f"{args.case.stem}-ensemble", Stopwatch()
    # The only bar is that of the samples.
    progress_log.setLevel("INFO")
    with in_groups(comm, args.ranks_per_sample) as group:
        with watch.stage("input"):
            inputs = _read(comm, group, args)
        need = partial(expected_for_samples, group.comm, group.total)
        advice = "A larger --ranks-per-sample needs less memory. " * (group.total > 1)
        advice += "output.fields_every keeps fewer fields. " * (inputs.case.time is not None)
        with (
            within_memory(comm, inputs, need, first_advice=advice) as expected,
            OutputFolder(comm, directory) as folder,
        ):
            with watch.stage("setup"), failing_in_all_groups(comm):
                work = _GroupWork(group, inputs, folder)
            files = of_all_runs(comm, directory, _TALLY.format("*")) if args.resume else []
            with watch.stage("input"), failing_in_all_groups(comm):
                if group.number == 0:
                    work.tally.resume(files, args.samples)
            done = comm.bcast(set(work.tally.results))
            console.say(
                f"{args.case.name}: {args.samples:,} samples, {group.total} at a time, "
                f"ranks {comm.size}"
            )
            if args.resume:
                console.note(f"{len(done):,} samples are done in {directory}")
            with watch.stage("samples"):
                missing = [sample for sample in range(args.samples) if sample not in done]
                work.solve(missing, partial(console.advance, "Samples"))
                savers = comm.allgather(group.number if work.tally.results else 0)
            with watch.stage("output"), failing_in_all_groups(comm):
                if group.number == 0:
                    work.finish(sorted(set(savers) - {0}))
            warn_of_unused(comm, args.petsc_options)
            record = {"ranks": comm.size, "ranks_per_sample": group.comm.size}
            more = {"seconds": dict(watch.seconds), "memory": memory_entry(comm, expected)}
            with fail_together(comm):
                if comm.rank == 0:
                    report = EnsembleReport(inputs, work.tally.results)
                    more |= {"warnings": console.warnings, "versions": versions()}
                    report.write(folder, record | more, args.plot)
            folder.commit()
    with fail_together(comm):
        if comm.rank == 0:
            report.show(console)
            console.say("Seconds: " + ", ".join(f"{k} {v:.2f}" for k, v in watch.seconds.items()))
            console.say(f"Results are in {directory}")
            report.check_complete()


def _read(comm: MPI.Comm, group: Group, args: Namespace) -> Inputs:
    """Read and check the case, and choose one degree for all groups."""
    inputs = read_inputs(comm, args.case, args.set)
    check_ensemble(inputs.case, args.samples)
    if inputs.case.effective is not None:
        warn("[effective] has no effect here. It is for lod-fenicsx effective.")
    with failing_in_all_groups(comm):
        inputs = choose_degree(group.comm, inputs)
    # The degree depends on the memory, which may differ from node to node.
    return with_degree(inputs, *min(comm.allgather((inputs.degree, inputs.degree_cause))))


class _GroupWork:
    """The samples of one group, with its own mesh. Its methods are collective over the group."""

    def __init__(self, group: Group, inputs: Inputs, folder: OutputFolder) -> None:
        self._group, self._folder, self._case = group, folder, inputs.case
        self._sampler = Sampler(inputs, create_meshes(group.comm, inputs, inputs.table))
        self.tally = Tally(self._sampler.model.hierarchy.topology, ensemble_identity(inputs))

    def solve(self, samples: list[int], advance: Callable[[int, int], Any]) -> None:
        """Solve this group's share of the samples, and save them."""
        group, due, is_saved = self._group, 0.0, True
        if samples:
            advance(0, len(samples))
        for count, sample in enumerate(group.share(samples, self._folder.data / _CLAIMS), 1):
            self.tally.add(*self._sampler.solve(sample, with_mesh_error=sample == 0))
            if is_saved := group.comm.bcast((start := time.monotonic()) >= due):
                self._save()
                now = time.monotonic()
                due = now + max(_WORK_PER_SAVE * (now - start), _LEAST_SECONDS)
            # The groups end at about the same time, so each can speak for all.
            advance(min(count * group.total, len(samples)), len(samples))
        if not is_saved:
            self._save()

    def finish(self, others: list[int]) -> None:
        """Add the samples of the other groups, and write the fields."""
        tally, data, comm = self.tally, self._folder.data, self._group.comm
        for number in others:
            tally.add_file(data / _TALLY.format(number))
        solved = [result for result in tally.results.values() if result.failure is None]
        if not solved:
            raise ConvergenceError(f"All samples failed. Sample 0: {tally.results[0].failure}")
        first, wanted = min(solved, key=lambda r: r.sample), self._case.output.mesh_error
        if wanted and wanted not in first.mesh_error:
            tally.results[first.sample] = self._sampler.solve(first.sample, True)[0]
        self._save()
        model = self._sampler.model
        space = FineSpace(model.V, model.hierarchy, [])
        for step, (_, has_fields) in enumerate(self._case.steps):
            if has_fields:
                write_fine_grid(data / grid_name(ENSEMBLE, step), space, *tally.fields(step))
        with fail_together(comm):
            if comm.rank == 0:
                shutil.rmtree(data / _CLAIMS, ignore_errors=True)
                for number in others:
                    (data / _TALLY.format(number)).unlink()

    def _save(self) -> None:
        if self.tally.solved:
            self._folder.keep(self._group.comm)
        self.tally.save(self._folder.data / _TALLY.format(self._group.number))
