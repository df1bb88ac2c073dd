#!/bin/sh
# Solve the paper's periodic example on 2 ranks, into ./periodic.
set -eu
lod-fenicsx example periodic -o periodic
exec mpirun -n 2 lod-fenicsx solve periodic/periodic.toml -o periodic --reference --plot
