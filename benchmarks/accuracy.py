"""What accuracy costs: the options' effect, and partial updates."""

import argparse
from collections.abc import Callable
from pathlib import Path

from mpi4py import MPI  # noqa: F401

import numpy as np
from dolfinx import fem
from harness import table
from matplotlib.figure import Figure
from measure import polish, relative_error, timed
from problems import Problem, unit_box

import lod_fenicsx as lod


class Setting:
    """A benchmark problem with its fine solution."""

    def __init__(self, law: str, cells: int, fine_cells: int) -> None:
        self.meshes = lod.NestedMesh(unit_box("triangle", cells), fine_cells // cells)
        self.data = Problem(self.meshes.fine, law)
        self.fine = self.fine_solution()

    def fine_solution(self) -> fem.Function:
        self.problem(tolerance=1e-4).solve()
        polish(self.data)
        return self.data.u.copy()

    def problem(self, **options: object) -> lod.MultiscaleProblem:
        self.data.u.x.array[:], options = 0.0, {"estimate": False} | options
        return lod.MultiscaleProblem(
            self.data.F, self.data.u, self.meshes, bcs=self.data.bcs, **options
        )

    def point(self, solve: Callable[[], object]) -> tuple[float, float]:
        """The time, which for a short run is the better of two, and the error."""
        seconds = timed(solve)[0]
        seconds = seconds if seconds > 3 else min(seconds, timed(solve)[0])
        return seconds, relative_error(self.data.u, self.fine)

    def lod(self, **options: object) -> tuple[float, float]:
        return self.point(lambda: self.problem(**options).solve())


def choices(_: Path) -> None:
    """One option at a time, on the paper's three laws."""
    variants = [(16, {"layers": m}) for m in (1, 2, 3)] + [(n, {"layers": 2}) for n in (8, 32, 64)]
    variants += [(32, {"layers": 3}), (64, {"layers": 3})]
    changes = [{"linearize_at": "lod"}, {"linearize_at": "lod", "linearization": "kacanov"}]
    changes += [{"source_correction": True}]
    variants += [(16, {"layers": 2} | change) for change in changes]
    variants += [(16, {"tolerance": t}) for t in (1e-2, 1e-4, 1e-6)]
    laws = ("periodic", "cubic", "richards")
    settings = {(law, n): Setting(law, n, 256) for law in laws for n in (8, 16, 32, 64)}
    rows = []
    for cells, options in variants:
        rows.append([f"1/{cells}", ", ".join(f"{key} = {value}" for key, value in options.items())])
        for law in laws:
            has_form = not (law == "cubic" and "linearization" in options)
            seconds, error = settings[law, cells].lod(**options) if has_form else (0, 0)
            rows[-1].append(f"{error:.2g} in {seconds:.2f} s" if has_form else "")
    table("H¹ error and time at h = 1/256", ["H", "options", *laws], rows)


def updates(folder: Path) -> None:
    """The error after local defects, against the share of cells that were recomputed."""
    setting = Setting("periodic", 32, 256)
    c, rng = setting.data.c.x.array, np.random.default_rng(0)
    x, intact = setting.data.c.function_space.tabulate_dof_coordinates()[:, :2], c.copy()
    for centre in rng.random((20, 2)):
        c[np.abs(x - centre).max(axis=1) < 0.012] *= 10
    damaged, fine, points = c.copy(), setting.fine_solution(), []
    for tolerance in (np.inf, 1, 0.5, 0.3, 0.1, 0.03, 0.01, 0.003, 0.001, 0):
        c[:] = intact
        problem = setting.problem(layers=2, update_tolerance=tolerance)
        problem.solve()
        c[:] = damaged
        error = relative_error(problem.solve(), fine)
        points.append([float(tolerance), 100 * problem.report.computed_cells / 2048, error])
    table("Partial updates", ["update_tolerance", "% recomputed", "H¹ error"], points)
    figure = Figure(figsize=(5.5, 3.6), layout="constrained")
    axes = figure.subplots()
    axes.plot(*np.array(points).T[1:], marker="o")
    for tolerance, *point in {share: (t, share, e) for t, share, e in points}.values():
        axes.annotate(
            f"{tolerance:g}", point, xytext=(4, 5), textcoords="offset points", fontsize=8
        )
    axes.set(xlabel="cells recomputed, %", ylabel="relative $H^1$ error", ylim=(0, None))
    axes.set_title("20 defects; labels are update_tolerance", fontsize=10)
    axes.grid(alpha=0.3)
    figure.savefig(folder / "updates.png", dpi=100)


if __name__ == "__main__":
    suites = {suite.__name__: suite for suite in (choices, updates)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("suites", nargs="+", choices=suites)
    parser.add_argument("-o", type=Path, default=Path("results/benchmarks"), help="for pictures")
    arguments = parser.parse_args()
    arguments.o.mkdir(parents=True, exist_ok=True)
    for name in arguments.suites:
        suites[name](arguments.o)
