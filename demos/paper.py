"""Draw every figure of the paper's numerical experiments, and that of the rounds.

    python demos/paper.py [periodic] [random] [richards] [rounds] [-o DIR]

Start this script without mpirun: it launches `lod-fenicsx` on --ranks ranks itself. The case
files are written to DIR unless they are there already, so you can edit them and run again.
"""

import argparse
import csv
import json
import shutil
import subprocess
import sys
from pathlib import Path

import pyvista
from matplotlib.axes import Axes
from matplotlib.figure import Figure

Rows = list[dict[str, str]]

ERRORS = {"macro_l2": "macroscopic error $e_H$", "h1": r"upscaled error $e_\mathrm{LOD}$"}
BASELINES = {
    "coarse_fem": ("k--x", "coarse FEM"),
    "best_approximation": ("k:+", "$L^2$-best approximation"),
}
# The paper's names for the linearization points depend on the formulation.
POINTS = {
    "galerkin": {"zero": "0", "coarse_fem": "u_H", "lod": "u_{H,m}", "lod_coarse": "I_H u_{H,m}"},
    "petrov_galerkin": {
        "zero": "0",
        "coarse_fem": "u_H",
        "lod": r"(\mathrm{id} - Q_m) u^{PG}_{H,m}",
        "lod_coarse": "u^{PG}_{H,m}",
    },
}


class Experiment:
    """Runs the command line on one shipped example."""

    def __init__(self, name: str, args: argparse.Namespace) -> None:
        self.args, self.case = args, args.output / f"{name}.toml"
        if not self.case.exists():
            launch("lod-fenicsx", "example", name, "-o", args.output)

    def fields(self, label: str, *settings: str) -> pyvista.UnstructuredGrid:
        """The fine grid with the coefficient and the reference solution."""
        folder = self._run("solve", label, (*settings, "output.indicator=false"), "--reference")
        return pyvista.read(folder / "solution.pvd").combine()

    def over_layers(self, label: str, *settings: str) -> Rows:
        """Errors for u* = 0 and each m."""
        return self._study(label, settings, "layers", "--layers", *self.args.layers)

    def over_points(self, label: str, *settings: str) -> Rows:
        """Errors for the largest m and each u*."""
        options = ["--layers", max(self.args.layers), "--linearize-at", *POINTS["galerkin"]]
        return self._study(label, settings, "points", *options)

    def over_rounds(self, label: str, *settings: str) -> list[float]:
        """The estimated error of each round, with 16 coarse cells across or the most below that."""
        cells = min(16, max(self.args.cells))
        mesh = f"mesh.cells=[{cells}, {cells}]", f"mesh.refinement={self.args.fine // cells}"
        method = "method={solve_in='basis', tolerance=1e-8}", "output.mesh_error=false"
        folder = self._run("solve", f"{label}-rounds", (*mesh, *method, *settings))
        return json.loads((folder / "summary.json").read_text())["cascade_errors"]

    def _study(self, label: str, settings: tuple[str, ...], varied: str, *options: object) -> Rows:
        # Studies in one folder share the fine solution and the rows they have in common.
        folder = self._run("study", label, settings, "--cells", *self.args.cells, *options)
        table = shutil.copy(folder / "study.csv", self.args.output / f"{label}-{varied}.csv")
        with open(table, newline="") as file:
            return list(csv.DictReader(file))

    def _run(self, command: str, label: str, settings: tuple[str, ...], *options: object) -> Path:
        args, cells = self.args, max(self.args.cells)
        folder = args.output / f"{label}-{command}"
        keys = [
            f"mesh.cells=[{cells}, {cells}]",
            f"mesh.refinement={args.fine // cells}",
            'method.interpolation="l2"',
            *settings,
            *args.set,
        ]
        words = [command, self.case, "-o", folder, *options, *(f"--set={key}" for key in keys)]
        launch("mpirun", "-n", args.ranks, program("lod-fenicsx"), *words)
        return folder


def program(name: str) -> str:
    """Prefer the one beside this Python: a launcher of another MPI would start separate jobs."""
    return shutil.which(name, path=Path(sys.executable).parent) or name


def launch(name: str, *words: object) -> None:
    if status := subprocess.call([program(name), *map(str, words)], stdin=subprocess.DEVNULL):
        sys.exit(status)


def new_figure(columns: int, rows: int = 1, width: float = 4.6) -> tuple[Figure, list[Axes]]:
    figure = Figure(figsize=(width * columns, 0.84 * width * rows), layout="constrained")
    return figure, list(figure.subplots(rows, columns, squeeze=False).flat)


def field_figure(solutions: dict[str, pyvista.UnstructuredGrid]) -> Figure:
    """The coefficient c, then each reference solution."""
    first = next(iter(solutions.values()))
    panels = [("coefficient $c$", first, "c")]
    panels += [(title, grid, "reference") for title, grid in solutions.items()]
    figure, all_axes = new_figure(len(panels), width=3.7)
    for axes, (title, grid, name) in zip(all_axes, panels, strict=True):
        mesh = (*grid.points.T[:2], grid.cell_connectivity.reshape(-1, 3))
        if name in grid.cell_data:
            colours = axes.tripcolor(*mesh, facecolors=grid[name])
        else:
            colours = axes.tricontourf(*mesh, grid[name], levels=20, cmap="magma")
        figure.colorbar(colours, ax=axes, shrink=0.85)
        axes.set(title=title, aspect="equal", xlim=(0, 1), ylim=(0, 1))
    return figure


def error_figure(*panels: tuple[str, Rows, str]) -> Figure:
    """Two panels a row, each given by its title, a study and the name of an error."""
    figure, all_axes = new_figure(2, len(panels) // 2)
    for axes, (title, rows, error) in zip(all_axes, panels, strict=True):
        draw_errors(axes, rows, error)
        axes.set(title=title, xlabel="$H$", ylabel=ERRORS[error])
    return figure


def draw_errors(axes: Axes, rows: Rows, error: str) -> None:
    by_point = len({row["linearize_at"] for row in rows if row["linearize_at"]}) > 1
    curves: dict[tuple[str, str, str], dict[float, float]] = {}
    for row in rows:
        key = row["method"], row["layers"], row["linearize_at"]
        curves.setdefault(key, {})[float(row["H"])] = float(row[error])
    for k, ((method, layers, point), curve) in enumerate(curves.items()):
        if method == "best_approximation" and error == "h1":
            continue  # It is best in L² only.
        if method in BASELINES:
            style, label = BASELINES[method]
        else:
            style = "-" + "osd^"[k % 4]
            label = f"$u^* = {POINTS[method][point]}$" if by_point else f"$m = {layers}$"
        axes.loglog(list(curve), list(curve.values()), style, label=label, fillstyle="none")
    sizes = sorted({float(row["H"]) for row in rows})
    if error == "h1":
        slope = 0.7 * min(float(row[error]) / float(row["H"]) for row in rows)
        axes.loglog(sizes, [slope * H for H in sizes], "-.", color="grey", label="order 1")
    axes.set_xticks(sizes, [f"1/{1 / H:.0f}" for H in sizes])
    axes.set_xticks([], minor=True)
    axes.set_ylim(bottom=0.6 * axes.get_ylim()[0])  # Room for the legend.
    axes.grid(alpha=0.3)
    axes.legend(fontsize="small", labelspacing=0.2, frameon=False)


def periodic(run: Experiment) -> dict[str, Figure]:
    f1 = "periodic-f1", "parameters.amplitude=10"
    f2 = "periodic-f2", "parameters.amplitude=100"
    solutions = {"$u_h$ for $f_1$": run.fields(*f1), "$u_h$ for $f_2$": run.fields(*f2)}
    layers = {"$f_1$": run.over_layers(*f1), "$f_2$": run.over_layers(*f2)}
    points, title = run.over_points(*f2), f"$f_2$, $m = {max(run.args.layers)}$"
    return {
        "fields": field_figure(solutions),
        "errors": error_figure(
            *((f"{f}, $u^* = 0$", rows, error) for f, rows in layers.items() for error in ERRORS)
        ),
        "points": error_figure(*((title, points, error) for error in ERRORS)),
    }


def random(run: Experiment) -> dict[str, Figure]:
    layers, points = run.over_layers("random"), run.over_points("random")
    return {
        "fields": field_figure({"$u_h$": run.fields("random")}),
        "errors": error_figure(
            ("Petrov-Galerkin, $u^* = 0$", layers, "macro_l2"),
            (f"Petrov-Galerkin, $m = {max(run.args.layers)}$", points, "macro_l2"),
        ),
    }


def richards(run: Experiment) -> dict[str, Figure]:
    layers = run.over_layers("richards")
    return {
        "fields": field_figure({"$u_h$": run.fields("richards")}),
        "errors": error_figure(*(("Richards, $u^* = 0$", layers, error) for error in ERRORS)),
    }


def rounds(args: argparse.Namespace) -> Figure:
    figure, (axes,) = new_figure(1, width=5.6)
    for title, name, label, *settings in (
        ("periodic, $f_1$", "periodic", "periodic-f1", "parameters.amplitude=10"),
        ("periodic, $f_2$", "periodic", "periodic-f2", "parameters.amplitude=100"),
        ("random", "random", "random"),
        ("Richards", "richards", "richards"),
    ):
        errors = Experiment(name, args).over_rounds(label, *settings)
        axes.semilogy(range(1, len(errors) + 1), errors, "-o", label=title, fillstyle="none")
    axes.set(xlabel="round", ylabel="estimated error")
    axes.locator_params(axis="x", integer=True)
    axes.grid(alpha=0.3)
    axes.legend(frameon=False)
    return figure


def main() -> None:
    experiments = {draw.__name__: draw for draw in (periodic, random, richards)}
    names = [*experiments, "rounds"]
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add = parser.add_argument
    add("names", nargs="*", metavar="EXPERIMENT", help="default: all")
    add("-o", "--output", type=Path, default=Path("results/paper"), metavar="DIR")
    add("--fine", type=int, default=256, help="1/h")
    add("--cells", type=int, nargs="+", default=[4, 8, 16, 32, 64], help="the values of 1/H")
    add("--layers", type=int, nargs="+", default=[1, 2, 3], help="the values of m")
    add("--ranks", type=int, default=2)
    add("--set", action="append", default=[], metavar="KEY=VALUE", help="override a case key")
    args = parser.parse_args()
    if set(args.names) - set(names):
        parser.error(f"the experiments are {', '.join(names)}")
    if any(cells < 1 or args.fine % cells for cells in args.cells):
        parser.error("each of --cells must divide --fine")
    for name in args.names or names:
        draw = experiments.get(name)
        figures = draw(Experiment(name, args)) if draw else {"errors": rounds(args)}
        for kind, figure in figures.items():
            path = args.output / f"paper-{name}-{kind}.png"
            figure.savefig(path, dpi=100)
            print(f"Drew {path}", flush=True)


if __name__ == "__main__":
    main()
