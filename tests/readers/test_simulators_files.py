"""MODFLOW's and Eclipse's files. The long tests compare with flopy's and OPM's own parsers."""

import numpy as np
import pytest
from field_files import read_field

from lod_fenicsx.errors import InputError

HEAD = "RUNSPEC\nDIMENS\n2 1 2 /\nPATHS\n'A' 'inc' /\n/\nGRID\n"
DECKS = {
    "EQUALS\n'PERMX' 5 , , , , , 1 , 1 /\n'PERMX' 7 , , , , , 2 , 2 /\n/": [5, 7, 5, 7],
    "PERMX\n1, 2, 3, 4 /": [1, 2, 3, 4],
    "PERMX\n1,2,3,4 /": [1, 2, 3, 4],
    "INCLUDE\n'$A/p.inc' /": [1, 2, 3, 4],
    "PERMX      from the 1985 model\n1 2 3 4 /": [1, 2, 3, 4],
    "EQUALS     FIELD   17:06 26 NOV 85\n'PERMX' 5 /\n/": [5, 5, 5, 5],
}
NPF = """BEGIN options
  {}
END options
BEGIN griddata
  k
    INTERNAL FACTOR 2.0
      1 2
  k22
    CONSTANT 0.25
  angle1
    CONSTANT {}
END griddata
"""


def deck(folder, grid):
    (folder / "inc").mkdir(exist_ok=True)
    (folder / "inc" / "p.inc").write_text("PERMX\n1 2 3 4 /\n")
    (path := folder / "CASE.DATA").write_text(f"{HEAD}{grid}\n")
    return path


@pytest.mark.parametrize("grid", DECKS)
def test_commas_aliases_and_text_after_a_keyword(tmp_path, grid):
    assert np.ravel(read_field(deck(tmp_path, grid))).tolist() == DECKS[grid]


def test_a_comma_that_may_be_decimal_is_refused(tmp_path):
    with pytest.raises(InputError, match="'1,2' may be one number or two"):
        read_field(deck(tmp_path, "EQUALS\n'PERMX' 1,2 /\n/"))


def test_fixed_columns_that_touch_and_repeat_counts(tmp_path):
    path, keys = tmp_path / "hk.txt", {"cells": (2, 1)}
    control = "        111.2500E-05           (2E15.6)        -1 #hk\n"
    values = read_field(path, content=f"{control}   1.000000E+00   2.000000E+00\n", **keys)
    assert values == [[1.25e-5, 2.5e-5]]
    assert read_field(path, content="INTERNAL 2.0 (FREE) 0\n2*2.5\n", **keys) == [[5, 5]]


def test_options_that_change_the_numbers_are_applied_or_refused(tmp_path):
    path, keys = tmp_path / "a.npf", {"cells": (2, 1), "variable": "k22"}
    assert read_field(path, content=NPF.format("K22OVERK", 0), **keys) == [[0.5, 1]]
    assert read_field(path, ignore=("k22overk",), **keys) == [[0.25, 0.25]]
    for text, word in (NPF.format("", 90), "ANGLE1"), (NPF.format("TVK6 FILEIN a.tvk", 0), "TVK6"):
        with pytest.raises(InputError, match=f"has {word}"):
            read_field(path, content=text, **keys)
        assert read_field(path, ignore=(word,), **keys) == [[0.25, 0.25]]


@pytest.mark.long
@pytest.mark.parametrize("seed", range(40))
def test_arrays_that_flopy_writes(tmp_path, seed):
    flopy, random = pytest.importorskip("flopy"), np.random.default_rng(seed)
    shape = layers, rows, columns = tuple(random.integers(2, 14, 3).tolist())
    k, ratio = random.lognormal(0, 2, (2, *shape)).round(4) + 0.01
    simulation = flopy.mf6.MFSimulation(sim_ws=tmp_path, verbosity_level=0)
    flopy.mf6.ModflowTdis(simulation)
    model = flopy.mf6.ModflowGwf(simulation, modelname="m")
    flopy.mf6.ModflowGwfdis(model, nlay=layers, nrow=rows, ncol=columns)
    given = [{"data": one, "factor": 0.5} for one in k] if seed % 2 else k
    npf = flopy.mf6.ModflowGwfnpf(model, k=given, k22=ratio, k33=2.0, k22overk=seed % 3 == 0)
    npf.write()
    k = npf.k.array
    wanted = np.stack([k, ratio * (k if seed % 3 == 0 else 1), 2 + 0 * k], axis=-1)[:, ::-1]
    keys = {"variable": ("k", "k22", "k33"), "cells": shape[::-1], "format": "modflow"}
    assert np.array(read_field(tmp_path / "m.npf", 3, **keys)) == pytest.approx(wanted, rel=1e-6)

    old = flopy.modflow.Modflow(model_ws=tmp_path)
    old.array_free_format = bool(seed % 2)
    form = random.choice(["(10E15.6)", "(5F12.4)", f"({columns}E15.6)", "(8G14.6)"])
    factor = random.choice([1, 1e-3, 1 / 86400])
    array = flopy.utils.Util2d(
        old, (rows, columns), np.float32, k[0], "hk", fmtin=str(form), cnstnt=factor, locat=11
    )
    found = read_field(tmp_path / "hk.txt", content=array.get_file_entry(), cells=(columns, rows))
    assert np.array(found) == pytest.approx(k[0, ::-1] * factor, rel=1e-4, abs=1e-4 * factor)


def random_grid(random):
    """Keywords that change PERMX in random boxes of 4 × 3 × 2 cells."""
    values = [f"{n}*{random.uniform(1, 99):.3f}" for n in (1, 5, 2, 7, 9)]
    lines = ["PERMX   of the whole field", random.choice([" ", ", ", "\n"]).join(values) + " /"]
    for _ in range(5):
        ends = [sorted(random.integers(1, n + 1, 2)) for n in (4, 3, 2)]
        box, number = " ".join(map(str, np.ravel(ends))), f"{random.uniform(1, 9):.2f}"
        keyword = random.choice(["EQUALS", "ADD", "MULTIPLY", "MINVALUE", "MAXVALUE", "BOX"])
        if keyword == "BOX":
            count = np.prod(np.diff(ends) + 1)
            lines += ["BOX", f"{box} /", "PERMX", f"{count}*{number} / a comment", "ENDBOX"]
        else:
            lines += [keyword, f"'PERMX' {number} {box} / -- a comment", "/"]
    return "\n".join(lines)


@pytest.mark.long
@pytest.mark.parametrize("grid", [*DECKS, *range(40)])
def test_decks_as_opm_reads_them(tmp_path, grid):
    parser, states = (pytest.importorskip(f"opm.io.{name}") for name in ("parser", "ecl_state"))
    count, size = (4, "2 1 2") if grid in DECKS else (24, "4 3 2")
    text = grid if grid in DECKS else random_grid(np.random.default_rng(grid))
    rest = "".join(f"{name}\n{count}*0.5 /\n" for name in ("DX", "DY", "DZ", "TOPS", "PORO"))
    path = deck(tmp_path, rest + text)
    path.write_text(path.read_text().replace("2 1 2", size, 1))
    theirs = states.EclipseState(parser.Parser().parse(str(path))).field_props()
    in_millidarcy = theirs.get_double_array("PERMX") / 9.869232667160128e-16
    assert np.ravel(read_field(path, 3)) == pytest.approx(in_millidarcy, rel=1e-9)
