"""`lod-fenicsx ensemble` against a loop in plain DOLFINx, on one rank and on two.

    python benchmarks/ensemble.py [peers | ranks] [CELL_TYPE]

Both draw the same log-normal fields on 256² cells, solve, and sum up the moments of u. A peer
keeps its mesh, forms, matrix and solver, and gets the loosest Krylov tolerance that is enough.
"""

import json
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np
from harness import BIN, launch, table

SIZE, SAMPLES, LENGTH, TOLERANCE = 256, 200, 0.05, 1e-3
CASE = f"""
[mesh]
cells = [{SIZE // 16}, {SIZE // 16}]
refinement = 16

[fields]
k = {{ random = "lognormal", correlation_length = {LENGTH}, sigma = 1, cells = [{SIZE}, {SIZE}] }}
f = "where(y <= 0.1, 0.1, 1)"

[equation]
conductivity = "k"
source = "f"
"""
#: Geometric multigrid, which is written for this grid, and the solvers that take any mesh.
PEERS = ["gmg"], ["hypre", "hypre-aggressive", "gamg", "mumps"]
#: The samples on which true errors are measured, and the peers are tuned.
TRIALS = range(4)


class Loop:
    """The samples in plain DOLFINx."""

    def __init__(self, cell_type: str, solver: str, rtol: float) -> None:
        from peer import PREFIXES, fine_problem
        from problems import Problem, unit_box
        from scipy.fft import next_fast_len

        self.problem = problem = Problem(unit_box(cell_type, SIZE), "lognormal")
        options = {"snes_type": "ksponly", "ksp_rtol": rtol}
        self._fine = fine_problem(problem, f"{solver}-renewed", options, next(PREFIXES))
        self._cells = tuple((SIZE * problem.centres[::-1]).astype(int))
        # The circulant embedding of the exponential covariance.
        self._period = n = next_fast_len(SIZE + int(np.ceil(6 * LENGTH * SIZE)), real=True)
        lags = np.minimum(np.arange(n), n - np.arange(n)) / (SIZE * LENGTH)
        spectrum = np.fft.rfft2(np.exp(-np.hypot(lags, lags[:, None]))).real.clip(min=0)
        self._amplitudes = np.sqrt(spectrum / np.fft.irfft2(spectrum, (n, n))[0, 0])

    def solve(self, sample: int) -> np.ndarray:
        """The values of u."""
        noise = np.random.default_rng(sample).standard_normal((self._period,) * 2)
        field = np.fft.irfft2(np.fft.rfft2(noise) * self._amplitudes, noise.shape)
        self.problem.c.x.array[:] = np.exp(field[:SIZE, :SIZE])[self._cells]
        self.problem.u.x.array[:] = 0.0
        self._fine.solve()
        return self.problem.u.x.array.copy()


def run_loop(cell_type: str, solver: str, rtol: float) -> None:
    """Print the time of all samples after the set-up, and the mean of their largest values."""
    loop = Loop(cell_type, solver, rtol)
    start, mean, squares, peaks = time.perf_counter(), 0.0, 0.0, []
    for sample in range(SAMPLES):
        change = (u := loop.solve(sample)) - mean
        mean = mean + change / (sample + 1)
        squares = squares + change * (u - mean)
        peaks.append(u.max())
    print(json.dumps([time.perf_counter() - start, np.mean(peaks)]))


def tuned(cell_type: str, solvers: list[str], allowed: float) -> tuple[str, float]:
    """The fastest solver, with its loosest Krylov tolerance that meets a true H¹ error."""
    from peer import available

    exact = Loop(cell_type, "gmg", 1e-12)
    truths, norm, found = [exact.solve(k) for k in TRIALS], exact.problem.seminorm, []
    for solver in available(*solvers):
        for rtol in 10 ** -np.arange(2, 8, 0.5):
            (loop := Loop(cell_type, solver, rtol)).solve(SAMPLES)
            start = time.perf_counter()
            results = [loop.solve(k) for k in TRIALS]
            seconds = time.perf_counter() - start
            error = max(norm(u - v) / norm(v) for u, v in zip(results, truths, strict=True))
            if error <= allowed:
                found.append((seconds, solver, rtol))
                break
    return min(found)[1:]


def our_true_error(case: Path, settings: list[str]) -> float:
    """The largest H¹ error of the trial samples."""
    from lod_fenicsx.case.inputs import read_inputs
    from lod_fenicsx.case.meshes import create_meshes
    from lod_fenicsx.case.samples import Sampler
    from lod_fenicsx.forms.space import FineSpace

    solutions = []
    for tolerance in (TOLERANCE, 1e-10):
        inputs = read_inputs(MPI.COMM_SELF, case, [*settings, f"method.tolerance={tolerance}"])
        sampler = Sampler(inputs, create_meshes(MPI.COMM_SELF, inputs, inputs.table))
        solutions.append([sampler.solve(k, False)[1]["0"] for k in TRIALS])
    space, pairs = (
        FineSpace(sampler.model.V, sampler.model.hierarchy, []),
        zip(*solutions, strict=True),
    )
    return max(np.divide(*space.norms.seminorms(u - v, v)) for u, v in pairs)


def ours(case: Path, settings: list[str], samples: int, ranks: int = 1) -> dict[str, Any]:
    """The content of ensemble.json, and the wall time of the whole `process`."""
    words = ["--samples", samples, "-o", case.parent, *(f"--set={one}" for one in settings)]
    seconds = launch(BIN / "lod-fenicsx", "ensemble", case, *words, ranks=ranks)[0]
    return json.loads(case.with_name("ensemble.json").read_text()) | {"process": seconds}


def against_peers(case: Path, cell_type: str, settings: list[str]) -> None:
    """Print our time over that of the best peer of each kind, at our own true error."""
    error, rows = our_true_error(case, settings), []
    peers = [tuned(cell_type, solvers, error) for solvers in PEERS]
    own = ours(case, settings, SAMPLES)
    multigrid = ours(case, named := [*settings, "method.linear_solver=multigrid"], SAMPLES)
    for solver, rtol in peers:
        process, output = launch(sys.executable, __file__, "loop", cell_type, solver, rtol)
        seconds, peak = json.loads(output)
        assert abs(peak / own["statistics"]["max"]["mean"] - 1) < TOLERANCE
        ratios = [one["seconds"]["samples"] / seconds for one in (own, multigrid)]
        rows.append([solver, seconds, *ratios, own["process"] / process])
    header = ["peer", "its samples, s", "ratio", "with multigrid", "ratio of the processes"]
    errors = f"{error:.1e}, and {our_true_error(case, named):.1e} with multigrid"
    table(f"{SAMPLES} samples on {cell_type}s, to a true error of {errors}", header, rows)


def on_ranks(case: Path, cell_type: str, settings: list[str]) -> None:
    """Print the times and the memory for two numbers of samples, on one rank and on two."""
    rows = []
    for samples in (SAMPLES, 4 * SAMPLES):
        one, two = (ours(case, settings, samples, ranks) for ranks in (1, 2))
        loop = one["seconds"]["samples"]
        speedups = loop / two["seconds"]["samples"], one["process"] / two["process"]
        rows.append([samples, loop, *speedups, one["memory"]["peak"] // 2**20])
    header = ["samples", "one rank, s", "speed-up of two", "of the process", "peak of one, MiB"]
    table(f"Ranks and memory on {cell_type}s", header, rows)


def main(part: str = "", cell_type: str = "") -> None:
    """Run one part on one cell type, or by default all of them."""
    with tempfile.TemporaryDirectory() as folder:
        (case := Path(folder, "case.toml")).write_text(CASE)
        for cells in [cell_type] if cell_type else ["quadrilateral", "triangle"]:
            # The peers make no estimate of the mesh's error.
            settings = [f"mesh.cell_type={cells}", "output.mesh_error=false"]
            ours(case, settings, 2)
            for name, measure in (("peers", against_peers), ("ranks", on_ranks)):
                if part in ("", name):
                    measure(case, cells, settings)


if __name__ == "__main__":
    if sys.argv[1:2] == ["loop"]:
        run_loop(sys.argv[2], sys.argv[3], float(sys.argv[4]))
    else:
        main(*sys.argv[1:])
