"""`lod-fenicsx effective` on scans, against a multigrid prototype and FANS. It prints tables.

    python benchmarks/scans.py SHARED [electrode] [bounds] [fields] [iron]

SHARED is the folder that has multigrid.py and the scans. FANS must be on the PATH for its row, and
the variable TAUFACTOR must name a Python that has that package. Our times are those of whole
processes. The prototype's leave out its start and its input, and it is told its true error for
free. It solves along one axis, so it counts three times.
"""

import gzip
import json
import os
import re
import shutil
import sys
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
from harness import BIN, launch, table

TENSOR_ALONE = "[effective]\nlower_bound = false\n"
CONDUCTION = f'{TENSOR_ALONE}[equation]\nconductivity = "k"\n'
TAUFACTOR = """
import sys, numpy, taufactor, tifffile
pores = 1 * (tifffile.imread(sys.argv[1]) == 0)
for axis in (2, 1, 0):
    solver = taufactor.Solver(numpy.moveaxis(pores, axis, 0).copy(), device="cpu")
    solver.solve(verbose=False)
    print("found", numpy.ravel(solver.D_eff)[0])
"""
#: The grey values, E and ν of graphite and iron.
GREYS, YOUNG, POISSON = (87, 182), np.array([39.7, 210.0]), np.array([0.2225, 0.3])


def ours(text: str, boundary: str = "insulated", ranks: int = 1) -> tuple[float, int, np.ndarray]:
    """Return our seconds, the peak bytes of all ranks, and the lower bound or else the tensor."""
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "case.toml").write_text(text)
        words = "effective", f"{folder}/case.toml", "-o", folder, "--boundary", boundary
        seconds = launch(BIN / "lod-fenicsx", *words, ranks=ranks)[0]
        found = json.loads(Path(folder, "effective.json").read_text())
    return seconds, found["memory"]["peak"], np.array(found["lower_bound"] or found["tensor"])


def prototype(shared: Path, name: str, side: int) -> tuple[float, float]:
    """Return the prototype's seconds for three solves on its best grids, and its value along z."""
    outputs = [
        launch(sys.executable, shared / "multigrid.py", name, side, ratio)[1]
        for ratio in ((16, 32) if side > 100 else (8, 16))
    ]
    found = [re.findall(r": (\S+) after .* and (\S+) s", output)[0] for output in outputs]
    return min((3 * float(seconds), float(value)) for value, seconds in found)


def _window(side: int) -> str:
    return f"window = {{ x = [1, {side}], y = [1, {side}], z = [1, {side}] }}"


def _electrode_case(shared: Path, side: int) -> str:
    file = json.dumps(str(shared / "data/fields/electrode.tiff"))
    phases = 'phases = { 0 = 1, "1-255" = 0 }'
    return f"[fields.k]\nfile = {file}\n{_window(side)}\n{phases}\n{CONDUCTION}"


def electrode(shared: Path) -> None:
    # The first run compiles.
    start = [ours(_electrode_case(shared, 16))[1] for _ in range(2)][1]
    tenth = ours(_electrode_case(shared, 119))[0]
    seconds, peak, tensor = ours(_electrode_case(shared, 256))
    peer, value = prototype(shared, "electrode", 256)
    two = ours(_electrode_case(shared, 256), ranks=2)[0]
    rows = [
        ["seconds", seconds],
        ["over the prototype", seconds / peer],
        ["difference to its value", abs(tensor[2, 2] / value - 1)],
        ["bytes for each voxel", round((peak - start) / 256**3)],
        ["1 rank over 2", seconds / two],
        ["over a window of 119³", seconds / tenth],
    ]
    table("The whole electrode, insulated", ["figure", "measured"], rows)


def bounds(shared: Path) -> None:
    case = _electrode_case(shared, 256)
    ours(_electrode_case(shared, 16).replace(TENSOR_ALONE, ""))
    alone, (seconds, peak, lower) = ours(case), ours(case.replace(TENSOR_ALONE, ""))
    rows = [
        ["tensor alone, s", alone[0]],
        ["both bounds, s", seconds],
        ["their peak memory over that of the tensor alone", peak / alone[1]],
        ["tensor", " ".join(f"{value:.6f}" for value in alone[2].diagonal())],
        ["lower bound", " ".join(f"{value:.6f}" for value in lower.diagonal())],
    ]
    if python := os.environ.get("TAUFACTOR"):
        peer, output = launch(python, "-c", TAUFACTOR, shared / "data/fields/electrode.tiff")
        rows += [
            ["TauFactor, s", peer],
            ["its values", " ".join(re.findall(r"found (.*)", output))],
        ]
    table("Both bounds of the whole electrode, insulated", ["figure", "measured"], rows)


def fields(shared: Path) -> None:
    sys.path.insert(0, str(shared))
    from multigrid import field

    rows, start = [], ours(_electrode_case(shared, 16))[0]
    for name in ("electrode", "iron", "mild", "lognormal", "grains", "tight"):
        with tempfile.TemporaryDirectory() as folder:
            np.save(file := f"{folder}/k.npy", field(name, 96))
            seconds, _, tensor = ours(f"[fields.k]\nfile = {json.dumps(file)}\n{CONDUCTION}")
        peer, value = prototype(shared, name, 96)
        rows.append([name, seconds, (seconds - start) / peer, abs(tensor[2, 2] / value - 1)])
    header = ["field", "ours, s", f"less {start:.1f} s of start, over the prototype", "difference"]
    table("96³ voxels, insulated", header, rows)


def fans(file: Path, tolerance: float) -> tuple[float, np.ndarray]:
    """Return the seconds that FANS takes, and its tensor in our order."""
    import h5py

    greys = np.frombuffer(gzip.decompress(file.read_bytes()), np.uint8).reshape(100, 100, 100)
    moduli = {"bulk_modulus": YOUNG / (3 - 6 * POISSON), "shear_modulus": YOUNG / (2 + 2 * POISSON)}
    material: dict[str, Any] = {"phases": [0, 1], "matmodel": "LinearElasticIsotropic"}
    material["material_properties"] = {key: values.tolist() for key, values in moduli.items()}
    with tempfile.TemporaryDirectory() as folder:
        with h5py.File(f"{folder}/scan.h5", "w") as scan:
            scan.create_dataset("ms", data=np.uint8(greys == GREYS[1])).attrs["permute_order"] = (
                "zyx"
            )
        case = {
            "microstructure": {"filepath": f"{folder}/scan.h5", "datasetname": "/ms", "L": [1] * 3},
            "problem_type": "mechanical",
            "materials": [material],
            "method": "cg",
            "error_parameters": {"measure": "L2", "type": "relative", "tolerance": tolerance},
            "n_it": 100,
            "macroscale_loading": np.eye(6)[:, None].tolist(),
            "results": ["stress_average"],
        }
        Path(folder, "case.json").write_text(json.dumps(case))
        seconds = launch("FANS", f"{folder}/case.json", f"{folder}/out.h5")[0]
        with h5py.File(f"{folder}/out.h5") as out:
            mandel = np.array(
                [out[f"ms_results/load{k}/time_step0/stress_average"] for k in range(6)]
            )
    order, factors = [0, 1, 2, 5, 4, 3], np.repeat([1, 0.5**0.5], 3)
    return seconds, mandel[order][:, order] * np.outer(factors, factors)


def iron(shared: Path) -> None:
    file = shared / "data/benchmarks/cast_iron.raw.gz"

    def case(side: int) -> str:
        text = '[equation]\ncomponents = 3\nflux = "hooke(grad_u, E, nu)"\n'
        for name, values in (("E", YOUNG), ("nu", POISSON)):
            phases = ", ".join(f"{grey} = {v}" for grey, v in zip(GREYS, values, strict=True))
            text += f"[fields.{name}]\nfile = {json.dumps(str(file))}\ncells = [100, 100, 100]\n"
            text += f"{_window(side)}\nphases = {{ {phases} }}\n"
        return text

    start = [ours(case(16), "periodic")[1] for _ in range(2)][1]
    seconds, peak, tensor = ours(case(100), "periodic")
    rows = [["seconds", seconds], ["bytes for each voxel", round((peak - start) / 100**3)]]
    scales = np.sqrt(np.outer(tensor.diagonal(), tensor.diagonal()))
    # FANS counts with the loosest tolerance that gives four digits.
    for tolerance in (3e-2, 1e-2, 3e-3, 1e-3, 3e-4) * bool(shutil.which("FANS")):
        peer, expected = fans(file, tolerance)
        if (difference := float((np.abs(tensor - expected) / scales).max())) <= 1e-4:
            rows += [[f"over FANS at {tolerance:g}", seconds / peer], ["difference", difference]]
            break
    table("The periodic stiffness of cast iron", ["figure", "measured"], rows)


if __name__ == "__main__":
    suites = {suite.__name__: suite for suite in (electrode, bounds, fields, iron)}
    for name in sys.argv[2:] or suites:
        suites[name](Path(sys.argv[1]).resolve())
