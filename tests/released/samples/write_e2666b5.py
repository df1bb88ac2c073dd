"""Wrote the samples in e2666b5/, once, with that commit on PYTHONPATH."""

import shutil
import sys

from write_c95bd91 import LATER, keep, write_bases
from write_samples import HERE, run

FOLDER = HERE / "e2666b5"


def write_runs(folder):
    for case in sorted(folder.glob("*.toml")):
        run(folder, "solve", case.name, "-o", case.stem, ranks=2 if case.stem == "record" else 1)
        shutil.copytree(folder / case.stem, folder / "out")
        run(folder, "solve", case.name, "-o", "out", "--resume", *LATER)
        keep(folder, "summary.json", f"{case.stem}.json")


def write_study(folder):
    run(folder, "study", "-o", "out", "--cells", 2, 4, "--layers", 1)
    (folder / "out/study.png").unlink()


if __name__ == "__main__":
    if (FOLDER / "study/out").exists():
        sys.exit("The samples are written once, and by commit e2666b5 only.")
    write_bases(FOLDER / "bases")
    write_runs(FOLDER / "time")
    write_study(FOLDER / "study")
