"""The files of a fit. docs/calibration.md describes them."""

import io
import os
from argparse import Namespace
from pathlib import Path
from typing import Any

import numpy as np
import tomli_w

from lod_fenicsx.calibration.search import Search
from lod_fenicsx.calibration.uncertainty import Uncertainty
from lod_fenicsx.case.parsing import read_tables
from lod_fenicsx.runtime.diagnostics import versions
from lod_fenicsx.runtime.progress import Stopwatch
from lod_fenicsx.writers.output_folder import remove_stale_files
from lod_fenicsx.writers.tables import csv_text, json_text, write_whole

FITTED, _RECORD = "fitted.toml", "fit.json"
_STALE = r"fit\.(json|png)|fitted\.(png|pvtu)|fitted_\d+\.vtu"


class FitFiles:
    """Writes the results of a search, on rank 0. fit.json always comes last."""

    def __init__(self, args: Namespace, directory: Path, watch: Stopwatch) -> None:
        self._args, self.directory, self._watch = args, directory, watch
        self._tables = read_tables(args.case, args.set)

    def write(self, search: Search, told: list[str] | None = None) -> dict[str, Any]:
        """Write the best point, and return fit.json. Only the last call has the warnings."""
        point, response, directory = search.best, search.response, self.directory
        assert point is not None
        directory.mkdir(parents=True, exist_ok=True)
        if not search.iterations and told is None:
            remove_stale_files(directory, _STALE)
        is_converged = told is not None and search.has_converged(point)
        found = Uncertainty(search, point).record()
        for entry in () if is_converged else found["parameters"].values():
            entry |= {"standard_error": None, "interval": None}
        record: dict[str, Any] = {"format": 1, "converged": is_converged, "solves": response.solves}
        record |= {"iterations": search.iterations, "misfit": point.misfit, **found}
        record |= {"failed_solves": len(search.failures), "seconds": dict(self._watch.seconds)}
        record |= {"warnings": told or [], "versions": versions()}
        heading = "fitted" if is_converged else "at the best point of a fit that has NOT converged"
        case = tomli_w.dumps(self._fitted_case(search, found["parameters"]))
        write_whole(directory / FITTED, f"# The case, {heading}. See {_RECORD}.\n\n{case}")
        write_whole(directory / "residuals.csv", csv_text(residual_rows(search)))
        write_whole(directory / _RECORD, json_text(record))
        return record

    def _fitted_case(self, search: Search, parameters: dict[str, Any]) -> dict[str, Any]:
        """Return the case's tables with the fitted values, and write the rasters that they name."""
        assert search.best is not None
        response, tables = search.response, self._moved(self._tables)
        for name, entry in parameters.items():
            tables["parameters"][name] = entry["value"]
        rasters = response.rasters(search.best.unknowns)
        for field, raster in zip(response.fields, rasters, strict=True):
            np.save(content := io.BytesIO(), raster.reshape(field.shape))
            write_whole(self.directory / f"{field.change}.npy", content.getvalue())
            change = {"file": f"{field.change}.npy", "missing": False}
            tables["fields"] = field.split(tables["fields"], change)
            # Another fit would take the fitted field for the mean of its prior.
            tables.pop("fit", None)
        if response.run.forms.is_lumped:
            tables["equation"]["lumped"] = True
        return tables

    def _moved(self, value: Any, key: str = "", depth: int = 0) -> Any:
        """Return a copy of the tables in which the files are named as seen from the results."""
        if isinstance(value, dict):
            # A parameter or a field may itself be called "file".
            deeper = 2 if key == "mesh" and depth == 1 else 1
            return {k: self._moved(v, k, depth + deeper) for k, v in value.items()}
        if key in ("file", "facet_file") and depth == 3 and isinstance(value, str):
            path = self._args.case.parent.resolve() / value
            return (
                value
                if Path(value).is_absolute()
                else os.path.relpath(path, self.directory.resolve())
            )
        return value


def residual_rows(search: Search) -> list[dict[str, Any]]:
    """Return the rows of residuals.csv."""
    given, point, rows = search.observations, search.best, []
    assert point is not None
    columns = dict(zip("xyz", given.points.T, strict=False)) | {"component": given.components}
    columns |= {"time": given.times, "measured": given.values, "computed": point.computed}
    columns |= {"residual": point.computed - given.values, "sigma": given.sigmas}
    used = {k: own for k, own in columns.items() if own is not None and not np.isnan(own).all()}
    for k, name in enumerate(given.names):
        numbers = {key: None if np.isnan(own[k]) else float(own[k]) for key, own in used.items()}
        rows.append(({"name": name} if any(given.names) else {}) | numbers)
    return rows
