"""Wrote the samples, once, with commit 1c87bd3 on PYTHONPATH. They are never written anew.

A sample that a later version wrote would prove nothing about the files that users already have.
"""

import gzip
import json
import shutil
import subprocess
import sys
from pathlib import Path

from mpi4py import MPI  # noqa: F401

import meshio
import numpy as np
from PIL import Image
from program import EXPLICIT, METHODS, Program, moment, solved
from scipy.io import savemat

import lod_fenicsx

HERE, BIN = Path(__file__).resolve().parent, Path(sys.executable).parent


def run(folder, *words, ranks=1):
    launcher = [BIN / "mpirun", "-n", ranks] if ranks > 1 else []
    command = [*launcher, BIN / "lod-fenicsx", *words]
    subprocess.run([str(word) for word in command], cwd=folder, check=True)


def write_json(path, data):
    path.write_text(json.dumps(data, indent=1) + "\n")


def write_bases(folder):
    for case in sorted(folder.glob("*.toml")):
        words = ["solve", case.name, "-o", "out", "--basis", f"{case.stem}.lod"]
        run(folder, *words, ranks=2 if case.stem == "two_ranks" else 1)
        summary = json.loads((folder / "out/summary.json").read_text())
        keys = ["ranks", "dofs", "layers", "interpolation", "solution"]
        write_json(case.with_suffix(".json"), {key: summary[key] for key in keys})
        shutil.rmtree(folder / "out")


def write_data(folder):
    a = np.arange(1.0, 7.0).reshape(2, 3)
    np.savetxt(folder / "rows.txt", a, fmt="%g")
    (folder / "rows.txt.gz").write_bytes(gzip.compress(b"3 1\n4 2\n", mtime=0))
    (folder / "list.dat").write_bytes("3 2\nПроба\n1,200 2,5 3\n4 5 6,25\n".encode("cp1251"))
    block = np.arange(1.0, 25.0).reshape(4, 3, 2)
    block[0] = -1
    np.save(folder / "block.npy", block)
    diagonal = np.stack([a, a**2], axis=-1)
    full = diagonal[..., None] * np.eye(2) + 0.25
    np.savez(folder / "arrays.npz", a=a, b=1 / a, d=diagonal, t=full)
    savemat(folder / "arrays.mat", {"a": a, "b": 1 / a})
    pixels = np.array([[0, 1, 1], [0, 0, 1]], np.uint8)
    Image.fromarray(255 * pixels).save(folder / "grey.png")
    Image.fromarray(pixels[..., None] * np.uint8([255, 128, 0])).save(folder / "colour.png")
    deck = "DIMENS\n3 2 1 /\nPERMX\n2*5 1 2 3 4 /\nCOPY\nPERMX PERMY /\n/\n"
    (folder / "deck.grdecl").write_text(deck + "MULTIPLY\nPERMY 2 /\n/\nMULTZ\n6*1 /\n")
    rows = "".join(f"{i} 0.{i}\n" for i in range(1, 7))
    (folder / "table.gslib").write_text(f"A table\n2\nperm\nporo\n{rows}")
    (folder / "bh.csv").write_text("H [A/m],B [T]\n0,0\n1,0.5\n3,1\n9,1.5\n")
    (folder / "curve.dat").write_bytes("1;2\nТок;Поле\n1,5;0\n2,5;1\n6;2\n".encode("cp1251"))

    points = np.array([[x, y, 0] for x in np.linspace(0, 2, 5) for y in (0, 0.5, 1)])
    points[4, :2] += 0.1
    corners = [3 * i + j for i in range(4) for j in range(2)]
    triangles = [cell for c in corners for cell in ([c, c + 3, c + 4], [c, c + 4, c + 1])]
    tags = [np.repeat([11, 12], 2), np.repeat([1, 2], 8)]
    strip = meshio.Mesh(
        points,
        [("line", [[c, c + 1] for c in (0, 1, 12, 13)]), ("triangle", triangles)],
        cell_data={"gmsh:physical": tags, "gmsh:geometrical": tags},
        field_data={"west": [11, 1], "east": [12, 1], "left": [1, 2], "right": [2, 2]},
    )
    meshio.write(folder / "strip.msh", strip, file_format="gmsh22", binary=False)


def write_cases(folder):
    write_data(folder)
    run(folder, "solve", "fields.toml", "-o", "fields")
    run(folder, "solve", "laws.toml", "-o", "laws")
    words = ["solve", "regions.toml", "-o", "regions", "--reference", "--basis", "regions.lod"]
    run(folder, *words, ranks=2)


def write_study(folder):
    (folder / "raster.txt").write_text("1 9 2\n7 1 4\n3 8 1\n")
    (folder / "curve.csv").write_text("0,0\n2,1\n5,4\n10,20\n")
    run(folder, "study", "case.toml", "-o", "whole", "--cells", 2, 4, "--layers", 1, 2)
    shutil.move(folder / "whole/study.csv", folder / "whole.csv")
    shutil.rmtree(folder / "whole")
    # Without its table and its plot, this is what the study leaves if it stops after one mesh.
    run(folder, "study", "case.toml", "-o", "half", "--cells", 2, "--layers", 1, 2, ranks=2)
    shutil.move(folder / "half/study.csv", folder / "half.csv")
    (folder / "half/study.png").unlink()


def write_program_numbers(folder):
    numbers = {name: solved(Program().problem(**EXPLICIT | keys)) for name, keys in METHODS.items()}
    problem = Program().problem_with_own_tensor()
    problem.save_basis(folder / "program.lod")
    numbers["own_tensor"] = solved(problem)
    basis, point = problem.basis, [0.5, 0.5]
    functions = basis.function(point), basis.corrector(point), basis.coarse_part(problem.u)
    numbers["basis"] = [moment(function) for function in functions]
    write_json(folder / "program.json", numbers)


if __name__ == "__main__":
    checkout = Path(lod_fenicsx.__file__).parents[1]
    state = subprocess.check_output(["git", "describe", "--always", "--dirty"], cwd=checkout)
    if (HERE / "program.json").exists() or state.strip() != b"1c87bd3":
        sys.exit("The samples are written once, and by commit 1c87bd3 only.")
    write_cases(HERE / "cases")
    write_bases(HERE / "bases")
    write_study(HERE / "study")
    write_program_numbers(HERE)
