"""Ten years of daily weather on a soil column of 100 nodes, against plain DOLFINx with LU.

Both are whole processes, with compilation warm. The peer takes the fewest equal Euler steps a day,
and the loosest of its Newton tolerances, with which it is as accurate as we are. The error is that
of the yearly profiles, relative to an extrapolation from 16 and 32 steps a day.
"""

import json
import sys
import tempfile
from pathlib import Path

import numpy as np
from harness import BIN, launch, table

YEARS, HEIGHTS = 10, np.linspace(0, 99, 10)
CASE = f"""
mesh = {{ size = [99], cells = [9], refinement = 11 }}
curves.rain = {{ file = "rain.csv", interpolation = "step" }}
boundary = [{{ on = "xmin", value = 0 }}, {{ on = "xmax", inflow = "rain(t)" }}]
time = {{ end = {365 * YEARS}, initial = "-x", outputs = {YEARS} }}
output.probes = {{ {", ".join(f"p{i} = [{x}]" for i, x in enumerate(HEIGHTS))} }}
method.tolerance = 1e-3
[equation]
storage = "van_genuchten_water_content(u, 0.078, 0.43, 0.036, 1.56)"
flux = "van_genuchten_mualem(u, grad_u + vector(1), 24.96, 0.036, 1.56)"
"""
PEERS = [(steps, rtol) for steps in (1, 2, 4, 8, 12, 16, 24, 32) for rtol in (1e-2, 1e-4)]
WAYS = {"one Euler step a day": ["time.step=1", "time.scheme=euler"], "adaptive steps": []}


def plain(folder: Path, steps: int, rtol: float) -> None:
    """What a user would write. A step that fails is halved."""
    from mpi4py import MPI

    import ufl
    from dolfinx import fem, mesh
    from dolfinx.fem.petsc import NonlinearProblem

    from lod_fenicsx import laws

    V = fem.functionspace(domain := mesh.create_interval(MPI.COMM_SELF, 99, [0, 99]), ("P", 1))
    u, old, v = fem.Function(V), fem.Function(V), ufl.TestFunction(V)
    rate, rain, x = fem.Constant(domain, 1.0), fem.Constant(domain, 0.0), domain.geometry.x[:, 0]
    now, then = (laws.van_genuchten_water_content(w, 0.078, 0.43, 0.036, 1.56) for w in (u, old))
    flux = laws.van_genuchten_mualem(u, ufl.grad(u) + ufl.as_vector([1]), 24.96, 0.036, 1.56)
    F = (rate * (now - then) * v + ufl.dot(flux, ufl.grad(v))) * ufl.dx(degree=2)
    bcs = [fem.dirichletbc(0.0, np.flatnonzero(x == 0).astype(np.int32), V)]
    options = {"ksp_type": "preonly", "pc_type": "lu", "snes_rtol": rtol, "snes_atol": 1e-9}
    problem = NonlinearProblem(
        F - rain * v * ufl.ds, u, bcs=bcs, petsc_options=options, petsc_options_prefix="plain_"
    )

    def step(length: float) -> None:
        old.x.array[:], rate.value = u.x.array, 1 / length
        problem.solve()
        if problem.solver.getConvergedReason() < 0:
            u.x.array[:] = old.x.array
            step(length / 2)
            step(length / 2)

    u.x.array[:], profiles, order = -x, [], np.argsort(x)
    for day, rain.value in np.loadtxt(folder / "rain.csv", delimiter=",", skiprows=1):
        for _ in range(steps):
            step(1 / steps)
        if (day + 1) % 365 == 0:
            profiles.append(np.interp(HEIGHTS, x[order], u.x.array[order]))
    np.save(folder / "plain.npy", profiles)


def run_plain(folder: Path, steps: int, rtol: float) -> tuple[float, np.ndarray]:
    seconds, _ = launch(sys.executable, __file__, folder, steps, rtol)
    return seconds, np.load(folder / "plain.npy")


def run_ours(folder: Path, settings: list[str]) -> tuple[float, np.ndarray, dict]:
    sets = [f"--set={setting}" for setting in settings]
    seconds, _ = launch(
        BIN / "lod-fenicsx", "solve", folder / "case.toml", "-o", folder / "ours", *sets
    )
    summary = json.loads((folder / "ours" / "summary.json").read_text())
    return seconds, np.array([list(e["probes"].values()) for e in summary["history"]]), summary


def compare(folder: Path) -> None:
    random, days = np.random.default_rng(0), np.arange(365 * YEARS)
    rain = (random.exponential(0.6, len(days)) * (random.random(len(days)) < 0.4)).round(2)
    np.savetxt(folder / "rain.csv", np.c_[days, rain], "%g", ",", header="day,rain", comments="")
    (folder / "case.toml").write_text(CASE)
    truth = 2 * run_plain(folder, 32, 1e-5)[1] - run_plain(folder, 16, 1e-5)[1]
    run_ours(folder, ["time.end=1"])

    def error(profiles: np.ndarray) -> float:
        return float(np.linalg.norm(profiles - truth) / np.linalg.norm(truth))

    rows = []
    for name, settings in WAYS.items():
        seconds, ours, summary = run_ours(folder, settings)
        peers = ((steps, *run_plain(folder, steps, rtol)) for steps, rtol in PEERS)
        steps, theirs, _ = next(peer for peer in peers if error(peer[2]) <= 1.05 * error(ours))
        rest = abs(summary["history"][-1]["cumulative_flux"]["xmax"] / rain.sum() + 1)
        rows.append([name, summary["steps"], seconds, error(ours), steps, seconds / theirs, rest])
    header = ["ours", "steps", "seconds", "error", "the peer's steps a day", "over the peer"]
    table("Ten years on a column", [*header, "error of the summed rain"], rows)


if __name__ == "__main__":
    if len(sys.argv) > 1:
        plain(Path(sys.argv[1]), int(sys.argv[2]), float(sys.argv[3]))
    else:
        with tempfile.TemporaryDirectory() as name:
            compare(Path(name))
