"""Runs many command lines in one MPI job: `batch.py` reads lines.json and writes outcomes.json."""

import json
from pathlib import Path

from mpi4py import MPI

from commands import attempt

results = [attempt(*words) for words in json.loads(Path("lines.json").read_text())]
outcomes = MPI.COMM_WORLD.gather([(r.returncode, r.stdout, r.stderr) for r in results])
if outcomes:
    Path("outcomes.json").write_text(json.dumps(outcomes))
