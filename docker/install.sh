#!/bin/sh
# Install lod-fenicsx on a minimal Debian 13, as root. The Dockerfile and the Apptainer recipe
# both run this, so it can be tried without a container engine.
set -eu
source=$(cd "$(dirname "$0")/.." && pwd)
prefix=/opt/lod-fenicsx

# DOLFINx compiles forms at run time, so the compiler stays. OSMesa draws without a display.
apt-get update -q
DEBIAN_FRONTEND=noninteractive apt-get install -q -y --no-install-recommends \
    ca-certificates gcc libc6-dev libosmesa6 python3-dev python3-venv
rm -rf /var/lib/apt/lists/*

python3 -m venv "$prefix"
"$prefix/bin/pip" install --quiet --no-cache-dir "${source}[wheel]"
install -m 755 "$source/docker/demo.sh" "$prefix/bin/lod-fenicsx-demo"

id lod >/dev/null 2>&1 || useradd --create-home --uid 1000 lod
install -d -o lod -g lod /results
