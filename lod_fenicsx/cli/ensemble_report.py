"""The statistics of an ensemble's numbers: in its files, its pictures and on the console."""

from collections import Counter
from typing import Any

import numpy as np

from lod_fenicsx.case.inputs import Inputs
from lod_fenicsx.case.random_fields import RandomField
from lod_fenicsx.case.samples import SampleResult, flat_outputs, random_entries
from lod_fenicsx.cli.console import Console
from lod_fenicsx.cli.mesh_error import state_mesh_error
from lod_fenicsx.cli.results import grid_name
from lod_fenicsx.errors import ConvergenceError, LodError, warn
from lod_fenicsx.writers.graphs import bands_picture, histograms_picture
from lod_fenicsx.writers.output_folder import OutputFolder
from lod_fenicsx.writers.plot import field_names, plot_fields
from lod_fenicsx.writers.tables import csv_text, json_text, write_whole
from lod_fenicsx.writers.vtk import write_collection

ENSEMBLE, ENSEMBLE_FORMAT = "ensemble", 1
_LEVELS = (0.05, 0.25, 0.5, 0.75, 0.95)
# The console lists this many failures, and as many of the samples' warnings.
_LISTED = 5
# The pictures show these outputs only if the case has no others.
_UNNAMED = ("h1_seminorm", "l2_norm", "min", "max", "imbalance")
_MOST_PANELS = 12


def statistics(values: np.ndarray) -> dict[str, Any]:
    """Return the statistics of the finite values."""
    finite = values[np.isfinite(values)]
    count = len(finite)
    std = float(finite.std(ddof=1)) if count > 1 else np.nan
    quantiles = np.quantile(finite if count else [np.nan], _LEVELS).tolist()
    return {
        "samples": count,
        "mean": float(finite.mean()) if count else np.nan,
        "std": std,
        "standard_error": std / max(count, 1) ** 0.5,
        "quantiles": dict(zip(map(str, _LEVELS), quantiles, strict=True)),
    }


class EnsembleReport:
    """The statistics of all samples, of which at least one is solved. Only rank 0 has it."""

    def __init__(self, inputs: Inputs, results: dict[int, SampleResult]) -> None:
        self._inputs, self._case = inputs, inputs.case
        self._results = [results[sample] for sample in sorted(results)]
        self._solved = solved = [result for result in self._results if result.failure is None]
        self._failed = [result for result in self._results if result.failure is not None]
        self._steps, first = self._case.steps, solved[0]
        values = np.stack([result.values for result in solved])
        # Each output as (samples, steps).
        self._outputs = dict(zip(first.keys, values.transpose(2, 0, 1), strict=True))
        self._last = {
            f"parameters.{name}": np.array([result.parameters[name] for result in solved])
            for name in first.parameters
        } | {key: own[:, -1] for key, own in self._outputs.items()}
        self._statistics = {key: statistics(own) for key, own in self._last.items()}
        self._mesh_error = first.mesh_error.get(self._case.output.mesh_error)
        errors = [r.estimated_error for r in solved if r.estimated_error is not None]
        self._solver_error = max(errors, default=None)
        self._warn()

    def write(self, folder: OutputFolder, record: dict[str, Any], plot: bool) -> None:
        """Write the top-level files. `record` has the entries of ensemble.json about the run."""
        case, inputs = self._case, self._inputs
        summary = {
            "format": ENSEMBLE_FORMAT,
            "samples": len(self._results),
            "failed": [{"sample": r.sample, "cause": r.failure} for r in self._failed],
            "statistics": self._statistics,
            "estimated_error": self._solver_error,
            "mesh_error": self._mesh_error
            and {"sample": self._solved[0].sample} | self._mesh_error,
            "element": {"degree": inputs.degree},
            "case": case.resolved(),
        }
        write_whole(folder.staged("samples.csv"), csv_text([*map(self._row, self._results)]))
        grids = [(at, grid_name(ENSEMBLE, k)) for k, (at, has) in enumerate(self._steps) if has]
        steps = [(at, f"{folder.data.name}/{name}") for at, name in grids]
        write_collection(folder.staged(f"{ENSEMBLE}.pvd"), steps)
        if case.time is not None or case.series.columns:
            table, axis = ("history", "time") if case.time else ("series", "step")
            summary[table] = entries = [self._entry(k, axis) for k in range(len(self._steps))]
            write_whole(folder.staged(f"{table}.csv"), csv_text(_long_rows(entries)))
            if plot:
                keys = _pictured(self._outputs)
                write_whole(folder.staged(f"{table}.png"), bands_picture(entries, axis, keys))
        if plot:
            shown = {key: self._last[key] for key in _pictured(self._last)}
            write_whole(folder.staged("histograms.png"), histograms_picture(shown))
            grid = folder.data / grids[-1][1]
            names = ["mean", "std"] if "mean" in field_names(grid) else ["mean_0", "std_0"]
            try:
                plot_fields(grid, names, folder.staged(f"{ENSEMBLE}.png"))
            except LodError as error:
                warn(f"--plot: {error}")
        write_whole(folder.staged(f"{ENSEMBLE}.json"), json_text(summary | record))

    def show(self, console: Console) -> None:
        """Print the statistics of the last step, the errors and the failed samples."""
        changes = flat_outputs(self._mesh_error or {})
        title = f"t = {self._steps[-1][0]:g}" if self._case.time else ""
        rows: list[list[Any]] = [
            [title, "mean", "standard error", "mesh's error", "std", "5%", "median", "95%"]
        ]
        for key, own in self._statistics.items():
            change = f"{changes[key]:+.2g}" if key in changes else None
            quantiles = [own["quantiles"][level] for level in ("0.05", "0.5", "0.95")]
            rows.append(
                [key, own["mean"], f"{own['standard_error']:.2g}", change, own["std"], *quantiles]
            )
        console.table(rows)
        console.say(f"The standard error is that of the mean of {len(self._solved):,} samples.")
        if self._solver_error is not None:
            console.say(f"The solver's error is at most {self._solver_error:.1e} in each sample.")
        if self._mesh_error is not None:
            change = f" Its column is the change with degree {self._inputs.degree + 1}."
            console.say(
                f"The mesh's error is that of sample {self._solved[0].sample}, and more samples do "
                f"not lower it.{change * (self._mesh_error['kind'] == 'full')}"
            )
        state_mesh_error(console, self._mesh_error)
        for result in self._failed[:_LISTED]:
            console.say(f"Sample {result.sample} failed: {result.failure}")

    def check_complete(self) -> None:
        """Raise a `ConvergenceError` if samples have failed."""
        if self._failed:
            raise ConvergenceError(
                f"{len(self._failed):,} of {len(self._results):,} samples failed. The statistics "
                "are saved without them, and so may be biased. samples.csv has each cause."
            )

    def _warn(self) -> None:
        """Pass on the samples' first warnings, and warn of outputs that some samples lack."""
        counts = Counter(text for result in self._results for text in result.warnings)
        for text, count in counts.most_common(_LISTED):
            first = next(result.sample for result in self._results if text in result.warnings)
            warn(f"Sample {first}{f' and {count - 1:,} more' * (count > 1)}: {text}")
        if len(counts) > _LISTED:
            warn(f"samples.csv has {len(counts) - _LISTED:,} other warnings of the samples.")
        for key, own in self._statistics.items():
            if lacking := len(self._solved) - own["samples"]:
                warn(f"{key} has no value in {lacking:,} samples, which its statistics leave out.")

    def _row(self, result: SampleResult) -> dict[str, Any]:
        row: dict[str, Any] = {"sample": result.sample}
        for name, spec in random_entries(self._case).items():
            if isinstance(spec, RandomField):
                row[f"fields.{name}.seed"] = spec.seed + result.sample
            else:
                row[f"parameters.{name}"] = result.parameters[name]
        values = [None] * len(self._outputs) if result.failure else result.values[-1].tolist()
        row |= zip(self._outputs, values, strict=True)
        notes = {"failure": result.failure, "warnings": " ".join(result.warnings)}
        return row | {"estimated_error": result.estimated_error} | notes

    def _entry(self, step: int, axis: str) -> dict[str, Any]:
        """Return the entry of the history or the series, without outputs that no sample has."""
        at, calendar = self._steps[step][0], self._case.time and self._case.time.calendar
        found = {key: statistics(own[:, step]) for key, own in self._outputs.items()}
        entry = {axis: at} | ({"date": calendar.date(at)} if calendar else {})
        return entry | {"statistics": {key: own for key, own in found.items() if own["samples"]}}


def _long_rows(entries: list[dict[str, Any]]) -> list[dict[str, Any]]:
    """Return a row for each step and output."""
    return [
        {key: value for key, value in entry.items() if key != "statistics"}
        | {"output": name}
        | flat_outputs(own)
        for entry in entries
        for name, own in entry["statistics"].items()
    ]


def _pictured(outputs: dict[str, np.ndarray]) -> list[str]:
    """Return the outputs that get a panel. Those that are equal in all samples are left out."""
    varying = [key for key, own in outputs.items() if (own != own[0]).any()]
    named = [key for key in varying if key.partition(".")[0] not in _UNNAMED]
    return (named or varying or list(outputs))[:_MOST_PANELS]
