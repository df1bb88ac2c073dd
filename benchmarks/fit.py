"""Times the fit of a field of 32² parameters to 200 heads on 512² cells, in forward solves.

    python benchmarks/fit.py

The true field is a draw from the prior. The noise is 0.5% of the head's drop across the square.
"""

import json
import tempfile
from pathlib import Path

import numpy as np
import tomli_w
from harness import BIN, launch, table

NOISE, PRIOR = 0.005, {"cells": [32, 32], "sigma": 1, "correlation_length": 0.2}
WELLS = np.random.default_rng(0).uniform(0.02, 0.98, (200, 2))
CASE = {
    "mesh": {"cells": [32, 32], "refinement": 16, "cell_type": "quadrilateral"},
    "equation": {"conductivity": "exp(logk)", "source": 1},
    "boundary": [{"on": "xmin", "value": 1}, {"on": "xmax", "value": 0}],
}


def run(folder: Path, command: str, case: dict, *words: str) -> tuple[float, dict]:
    """The wall time and the results of the second of two runs. The first compiles the forms."""
    (path := folder / "case.toml").write_text(tomli_w.dumps(case))
    for _ in range(2):
        seconds, _ = launch(BIN / "lod-fenicsx", command, path, "-o", folder / command, *words)
    name = "fit.json" if command == "fit" else "summary.json"
    return seconds, json.loads((folder / command / name).read_text())


def main(folder: Path) -> None:
    fields = {"k": {"random": "lognormal", **PRIOR}, "logk": "log(k)"}
    output = {"probes": {f"w{k}": point.tolist() for k, point in enumerate(WELLS)}}
    truth = CASE | {"fields": fields, "output": output | {"mesh_error": False, "indicator": False}}
    process, solved = run(folder, "solve", truth)
    forward = sum(solved["seconds"][stage] for stage in ("setup", "solve", "sweeps"))
    heads = list(solved["solution"]["probes"].values())
    rows = np.column_stack([WELLS, heads + np.random.default_rng(1).normal(0, NOISE, len(heads))])
    np.savetxt(folder / "heads.csv", rows, delimiter=",", header="x,y,value")
    fit = {"observations": {"file": "heads.csv", "sigma": NOISE}, "fields": {"logk": PRIOR}}
    whole, found = run(folder, "fit", CASE | {"fields": {"logk": 0}, "fit": fit})
    own = found["seconds"]["setup"] + found["seconds"]["fit"]
    header = ["misfit", "iterations", "fit", "forward solve", "ratio", "ratio of the processes"]
    row = [found["misfit"], found["iterations"], own, forward, own / forward, whole / process]
    table("A field of 32² parameters on 512² cells, in seconds", header, [row])


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name:
        main(Path(name))
