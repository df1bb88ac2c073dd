"""Runs many command lines in one MPI job: `batch.py` reads lines.json and writes outcomes.json."""

import json
from pathlib import Path

from mpi4py import MPI

from commands import attempt

results = []
for words in json.loads(Path("lines.json").read_text()):
    if MPI.COMM_WORLD.rank == 0:
        # If the job hangs or is aborted, its output tells at which line.
        print(*words, flush=True)
    results.append(attempt(*words))
outcomes = MPI.COMM_WORLD.gather([(r.returncode, r.stdout, r.stderr) for r in results])
if outcomes:
    Path("outcomes.json").write_text(json.dumps(outcomes))
