#!/usr/bin/env bash
# conda_stack.sh PREFIX makes or updates the environment of environment.yml in that folder.
# Without an argument, it prints the program that would do so, or fails if there is none.
set -euo pipefail

tool=$(type -P micromamba || type -P mamba || type -P conda)
if (($# == 0)); then
    echo "$tool"
    exit
fi

action=create
[[ ! -d $1/conda-meta ]] || action=update
# Builds from Anaconda's own channel do not mix with conda-forge's. The usual entry "nodefaults"
# in the file would not do, since conda 26.7 takes it for the name of a channel.
export CONDA_DEFAULT_CHANNELS=conda-forge CONDA_CHANNEL_PRIORITY=strict
# Older versions of conda and mamba have no --yes here.
CONDA_ALWAYS_YES=true MAMBA_ALWAYS_YES=true \
    "$tool" env $action --quiet --prefix "$1" --file "$(dirname "$0")/../environment.yml"
