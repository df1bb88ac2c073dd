#!/usr/bin/env bash
# Install lod-fenicsx on conda-forge's stack, as root in a Debian or Ubuntu image that has
# micromamba, mamba or conda. The Dockerfile and the Apptainer recipe both run this.
set -euo pipefail
source=$(cd "$(dirname "$0")/.." && pwd)
prefix=/opt/lod-fenicsx

# OSMesa lets users draw with pyvista without a display.
apt-get update -q
DEBIAN_FRONTEND=noninteractive apt-get install -q -y --no-install-recommends libosmesa6
rm -rf /var/lib/apt/lists/*

# The downloads go to a folder of their own, so that they can be left out of the image.
downloads=$(mktemp -d)
CONDA_PKGS_DIRS=$downloads bash "$source/scripts/conda_stack.sh" "$prefix"
rm -rf "$downloads"
"$prefix/bin/python" -m pip install --quiet --no-cache-dir --root-user-action=ignore "${source}[system]"
install -m 755 "$source/docker/demo.sh" "$prefix/bin/lod-fenicsx-demo"

getent passwd 1000 >/dev/null || useradd --create-home --uid 1000 lod
install -d -m 1777 /results
