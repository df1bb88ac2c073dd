#!/bin/bash
#SBATCH --job-name=lod-fenicsx
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=32
#SBATCH --cpus-per-task=1
#SBATCH --time=01:00:00
#
# sbatch docker/slurm.sbatch case.toml [options of lod-fenicsx solve]
#
# Load the stack and activate the environment before sbatch, or set IMAGE=lod-fenicsx.sif.
set -euo pipefail
case_file=${1:?name a case file}
shift

if [[ -n ${IMAGE:-} ]]; then
    # The image holds MPICH, which speaks PMI-2.
    launch=(srun --kill-on-bad-exit --mpi=pmi2 apptainer exec "$IMAGE")
else
    # Set SLURM_MPI_TYPE if the site's default does not match the stack's MPI.
    launch=(srun --kill-on-bad-exit)
fi

# One rank compiles each form and the others load it, so all nodes must see this folder.
export XDG_CACHE_HOME=${XDG_CACHE_HOME:-$PWD/.cache}

"${launch[@]}" lod-fenicsx info
"${launch[@]}" lod-fenicsx solve "$case_file" -o "results/$SLURM_JOB_ID" "$@"
