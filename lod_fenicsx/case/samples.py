"""Draws the samples of a case with random entries, and solves them on one mesh."""

import warnings
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field, replace
from itertools import permutations
from typing import Any

import numpy as np

from lod_fenicsx.case.degree import NeedsLumping
from lod_fenicsx.case.inputs import Inputs
from lod_fenicsx.case.model import Model
from lod_fenicsx.case.parsing import prefixed
from lod_fenicsx.case.random_fields import RandomField, RandomParameter, field_sampler
from lod_fenicsx.case.run import Run
from lod_fenicsx.case.schema import Case
from lod_fenicsx.case.time_run import TimeRun
from lod_fenicsx.errors import ConvergenceError, InputError, LodError, LodWarning, warn
from lod_fenicsx.mesh.nested import NestedMesh
from lod_fenicsx.mesh.raster import Raster
from lod_fenicsx.method import Method
from lod_fenicsx.runtime.progress import Stopwatch, silenced

#: The fields of one sample, each as (local coarse cells, ...). The key is "<step>" for u at its
#: nodes, and "<step>:<name>" for values on the fine cells.
SampleFields = dict[str, np.ndarray]
# The entries of a history that describe the run, and not its solution.
_NO_OUTPUTS = ("time", "date", "steps", "estimated_error", "has_fields")


@dataclass(frozen=True)
class SampleResult:
    """The numbers of one sample. A step is an output in time, or else a solve of the series.

    Attributes:
        keys: The names of the outputs, such as "probes.well".
        values: The outputs, (steps, keys). An output that a step lacks is NaN.
        estimated_error: The solver's largest estimated error in any step.
        failure: Why the sample has no outputs, if it has none.
        mesh_error: The entry of that name in a summary, under the case's `output.mesh_error`.
    """

    sample: int
    parameters: dict[str, float]
    keys: list[str] = field(default_factory=list)
    values: np.ndarray = field(default_factory=lambda: np.zeros((0, 0)))
    estimated_error: float | None = None
    failure: str | None = None
    warnings: list[str] = field(default_factory=list)
    mesh_error: dict[str, Any] = field(default_factory=dict)


def random_entries(case: Case) -> dict[str, RandomField | RandomParameter]:
    """Return the random parameters and fields by their names."""
    entries = (case.parameters | case.fields).items()
    return {name: spec for name, spec in entries if isinstance(spec, RandomField | RandomParameter)}


def check_ensemble(case: Case, count: int) -> None:
    """Refuse a case that has no ensemble, and warn if its samples are not independent."""
    entries = random_entries(case)
    if not entries:
        raise InputError(
            "Nothing in the case is random, so all samples would be equal. Give an entry of "
            "[parameters] or [fields] the key random, as in "
            'k = { random = "lognormal", median = 1, sigma = 0.5 }.'
        )
    for key in ("indicator", "basis_functions"):
        if getattr(case.output, key):
            raise InputError(
                f"output.{key} describes the basis of one solve, and has no mean over an ensemble. "
                f"--set output.{key}= removes it."
            )
    seeds = [(name, spec.seed) for name, spec in entries.items() if isinstance(spec, RandomField)]
    for (first, low), (second, high) in permutations(seeds, 2):
        if 0 < high - low < count:
            warn(
                f"fields.{first} in sample {high - low} has the seed of fields.{second} in sample "
                "0, so the samples are not independent, and the standard errors may be too small. "
                f"Set fields.{second}.seed = {low + max(count, 10**6)}."
            )


def flat_outputs(entry: Any, key: str = "") -> dict[str, float]:
    """Return nested tables and lists of numbers as one table, with keys such as "probes.tip.0"."""
    if not isinstance(entry, dict | list):
        return {key[1:]: entry}
    parts = entry.items() if isinstance(entry, dict) else enumerate(entry)
    return {k: v for name, part in parts for k, v in flat_outputs(part, f"{key}.{name}").items()}


class Sampler:
    """Solves the samples of a case in any order, each as `solve` would. It is collective."""

    def __init__(self, inputs: Inputs, meshes: NestedMesh) -> None:
        self._case, self._entries = inputs.case, random_entries(inputs.case)
        self.model = Model(inputs, meshes, self._entries)
        self._draws, box = {}, (inputs.lower, inputs.upper)
        for name, spec in self._entries.items():
            if isinstance(spec, RandomField):
                shape = spec.cells[::-1]
                numbers = Raster(np.arange(np.prod(shape)).reshape(shape), len(shape))
                cells = numbers.sample(self.model.quantities.centres(), *box)
                self._draws[name] = field_sampler(spec, *box), spec.seed, cells
        self._run: Run | None = None
        # What `solve` would refuse before it solves is refused here, and not in each sample.
        with silenced(), suppress(ConvergenceError, NeedsLumping):
            self._begin()

    def solve(self, sample: int, with_mesh_error: bool) -> tuple[SampleResult, SampleFields]:
        """Return a sample's numbers and its fields. A sample that fails has no fields."""
        parameters = {
            name: spec.draw(name, sample)
            for name, spec in self._entries.items()
            if isinstance(spec, RandomParameter)
        }
        result, fields = SampleResult(sample, parameters), SampleFields()
        with warnings.catch_warnings(record=True, action="always", category=LodWarning) as caught:
            try:
                with silenced():
                    result, fields = self._solved(result, with_mesh_error)
            except LodError as error:
                result = replace(result, failure=str(error))
            except NeedsLumping as cause:
                failure = f"Degree 2 is not possible, since {cause}. Set mesh.degree = 1."
                result = replace(result, failure=failure)
        texts = dict.fromkeys(str(warning.message) for warning in caught)
        return replace(result, warnings=list(texts)), fields

    def _solved(
        self, drawn: SampleResult, with_mesh_error: bool
    ) -> tuple[SampleResult, SampleFields]:
        values: dict[str, Any] = dict(drawn.parameters)
        for name, (draw, seed, cells) in self._draws.items():
            values[name] = draw(seed + drawn.sample).ravel()[cells]
        self.model.assign(values)
        run, watch = self._begin(), Stopwatch()
        rows, errors, fields = [], [], SampleFields()
        for step, (outputs, error, has_fields) in enumerate(self._steps(run, watch)):
            rows.append(flat_outputs(outputs))
            errors += [] if error is None else [error]
            if has_fields:
                fields |= {f"{step}{name}": own for name, own in _fields_of(run).items()}
        mesh_error = {}
        if with_mesh_error and (wanted := self._case.output.mesh_error):
            # One sample pays for all, so it gets the estimate that tells the change of each output.
            run.estimate_mesh_error(watch, auto="full")
            mesh_error[wanted] = run.mesh_error
        keys = list(rows[-1])
        table = np.array([[row.get(key, np.nan) for key in keys] for row in rows])
        error = max(errors, default=None)
        result = replace(
            drawn, keys=keys, values=table, estimated_error=error, mesh_error=mesh_error
        )
        return result, fields

    def _begin(self) -> Run:
        if self._run is None:
            kind = Run if self._case.time is None else TimeRun
            self._run = kind(self.model, Method(**self._case.method), self.model.forms)
        else:
            self._run.restart()
        return self._run

    def _steps(self, run: Run, watch: Stopwatch) -> Iterator[tuple[dict[str, Any], Any, bool]]:
        """Solve each step, and yield its outputs, the solver's error and whether it has fields."""
        steps = self._case.steps
        for k, (at, has_fields) in enumerate(steps):
            if isinstance(run, TimeRun):
                run.advance(at, watch)
                entry = run.history[-1]
                outputs = run.summary(watch)["solution"] if k == len(steps) - 1 else {}
                outputs |= {key: value for key, value in entry.items() if key not in _NO_OUTPUTS}
            else:
                with prefixed(f"Step {k} of the series: " * (len(steps) > 1)):
                    if k > 0:
                        run.select(k)
                    if shortfall := run.solve():
                        raise shortfall
                entry = run.summary(watch)
                outputs = entry["solution"]
            yield outputs, entry["estimated_error"], has_fields


def _fields_of(run: Run) -> SampleFields:
    """Return the fields of the last step, by the ends of their keys."""
    space, (_, derived, named) = run.space, run.derived_fields()
    derived |= {f"output:{k}" if k in derived else k: values for k, values in named.items()}
    shape = space.hierarchy.cell_count, space.pattern.child_count
    on_cells = {f":{name}": own.reshape(*shape, *own.shape[1:]) for name, own in derived.items()}
    return {"": space.filled(run.solver.solution.u).copy()} | on_cells
