#!/usr/bin/env bash
# Install from a built wheel, then from this repository's last commit by git URL, and each time run the
# main job outside the checkout, with only the dependencies that the package declares.
set -euo pipefail
checkout=$(cd "$(dirname "$0")/.." && pwd)
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
cd "$scratch"
export GPUAGG_CACHE_DIR=$scratch/kernels

python3 -m venv venv
venv/bin/pip wheel --quiet --no-deps --wheel-dir wheels "$checkout"

for source in wheels/gpuagg-*.whl "git+file://${checkout// /%20}"; do
    venv/bin/pip install --quiet --no-compile "$source"
    venv/bin/gpuagg run example1 -o out.zarr
    venv/bin/gpuagg info out.zarr | grep "1 done, 0 failed, 0 pending"
    test -f "$(echo venv/lib/*/site-packages/gpuagg/backends/cupy)/stepper.cu"
    test -f "$(echo venv/lib/*/site-packages/gpuagg/configs)/herds_counts.csv"
    venv/bin/gpuagg plot out.zarr -o out.png
    venv/bin/pip uninstall --quiet --yes gpuagg
    rm -r out.zarr out.png
done
