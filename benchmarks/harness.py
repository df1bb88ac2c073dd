"""Starts measurements one at a time, and prints tables."""

import json
import os
import subprocess
import sys
import time
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

HERE, BIN = Path(__file__).parent, Path(sys.executable).parent
_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")


def launch(*command: Any, ranks: int = 1) -> tuple[float, str]:
    """The wall time and the output of a process."""
    launcher = [BIN / "mpirun", "-n", ranks] if ranks > 1 else []
    start = time.perf_counter()
    words, environment = [str(word) for word in (*launcher, *command)], os.environ | _ONE_THREAD
    output = subprocess.run(words, env=environment, check=True, stdout=subprocess.PIPE, text=True)
    return time.perf_counter() - start, output.stdout


@dataclass(frozen=True)
class Size:
    """A problem of benchmarks/problems.py."""

    cell: str
    cells: int
    refinement: int
    options: dict[str, Any] = field(default_factory=lambda: {"layers": 2})
    law: str = "periodic"
    ranks: int = 1

    def __str__(self) -> str:
        ranks = f", {self.ranks} ranks" if self.ranks > 1 else ""
        mesh = f"h = 1/{self.cells * self.refinement}, H = 1/{self.cells}"
        return f"{self.law}, {self.cell}, {mesh}, m = {self.options['layers']}{ranks}"

    def measure(self, solver: str, *flags: str) -> dict[str, float]:
        """One run of measure.py."""
        words = solver, self.law, self.cell, self.cells, self.refinement, *flags
        command = sys.executable, HERE / "measure.py", *words, "--options", json.dumps(self.options)
        return json.loads(launch(*command, ranks=self.ranks)[1].splitlines()[-1])


def best(runs: list[dict[str, float]]) -> dict[str, float]:
    """The least of each figure: noise only ever adds time."""
    return {key: min(run[key] for run in runs if key in run) for key in set().union(*runs)}


def table(title: str, header: list[str], rows: list[list[Any]]) -> None:
    """In Markdown."""
    print(f"\n{title}\n")
    for row in (header, ["---"] * len(header), *rows):
        cells = (f"{value:.3g}" if isinstance(value, float) else str(value) for value in row)
        print("| " + " | ".join(cells) + " |", flush=True)
