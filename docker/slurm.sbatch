#!/bin/bash
#SBATCH --job-name=lod-fenicsx
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=32
#SBATCH --cpus-per-task=1
#SBATCH --time=01:00:00
#
# sbatch docker/slurm.sbatch [command] case.toml [options of that command]
#
# The command is solve, unless another such as fit or ensemble is named.
# Load the stack and activate the environment before sbatch, or set IMAGE=lod-fenicsx.sif.
set -euo pipefail
command=solve
if [[ ${1:-} =~ ^[a-z]+$ && ! -f $1 ]]; then
    command=$1
    shift
fi
case_file=${1:?name a case file}
shift

launch=(srun --kill-on-bad-exit)
[[ -z ${IMAGE:-} ]] || launch+=(apptainer exec "$IMAGE")

# With an MPI plugin that does not match the stack, each task runs alone, or waits for ever.
# Listing the examples is the quickest command that refuses such a launch.
joins_the_tasks() {
    timeout 120 "${launch[@]}" lod-fenicsx example </dev/null &>/dev/null
}

# Take SLURM_MPI_TYPE if it is set. Otherwise try the site's default, then Slurm's other plugins.
if [[ -z ${SLURM_MPI_TYPE:-} ]] && ! joins_the_tasks; then
    for plugin in pmi2 pmix cray_shasta; do
        if SLURM_MPI_TYPE=$plugin joins_the_tasks; then
            echo "Using srun --mpi=$plugin. Set SLURM_MPI_TYPE=$plugin to skip this search."
            export SLURM_MPI_TYPE=$plugin
            break
        fi
    done
fi
# If no plugin has worked, the commands below say why.

# One rank compiles each form and the others load it, so all nodes must see this folder.
export XDG_CACHE_HOME=${XDG_CACHE_HOME:-$PWD/.cache}

"${launch[@]}" lod-fenicsx info
"${launch[@]}" lod-fenicsx "$command" "$case_file" -o "results/$SLURM_JOB_ID" "$@"
