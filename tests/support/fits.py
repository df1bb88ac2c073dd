"""Cases for `fit`, whose observations come from `solve` with the true values."""

import json
from pathlib import Path

import numpy as np
import tomli_w
from commands import command, summary

ZONES = {"k1": 1.0, "k2": 5.0, "k3": 0.3, "k4": 12.0, "k5": 2.0}
WELLS = np.random.default_rng(0).uniform(0.03, 0.97, (30, 2)).round(3)


def write_case(path="case.toml", **tables):
    Path(path).write_text(tomli_w.dumps(tables))


def write_rows(rows, path="heads.csv"):
    Path(path).write_text("".join(",".join(map(str, row)) + "\n" for row in rows))


def solved(case, out="truth"):
    """Return the summary of a sharp solve."""
    write_case("truth.toml", **case | {"method": {"tolerance": 1e-8}})
    command("solve", "truth.toml", "-o", out, "--set", "output.mesh_error=false")
    return summary(out)


def fit(*words, status=0, out="out"):
    command("fit", "case.toml", "-o", out, *words, status=status)
    return record(out)


def record(out="out"):
    return json.loads(Path(out, "fit.json").read_text())


def values(found):
    return {name: entry["value"] for name, entry in found["parameters"].items()}


def five_zones(**parameters):
    quarters = "where(x < 0.5, where(y < 0.5, k1, k2), where(y < 0.5, k3, k4))"
    return {
        "mesh": {"cells": [4, 4], "refinement": 4},
        "parameters": ZONES | {"level": 1.0} | parameters,
        "fields": {"k": f"where(abs(x - 0.5) < 0.25 and abs(y - 0.5) < 0.25, k5, {quarters})"},
        "equation": {"conductivity": "k", "source": 4},
        "boundary": [{"on": "xmin", "value": "level"}, {"on": "xmax", "value": 0}],
        "output": {"probes": {f"w{k}": point.tolist() for k, point in enumerate(WELLS)}},
    }


def heads(case):
    return np.array(list(solved(case)["solution"]["probes"].values()))


def fitting(case, parameters, file="heads.csv", **more):
    write_case(**case, fit={"observations": {"file": file}, "parameters": parameters} | more)
