#!/usr/bin/env bash
# arm.sh FOLDER [EXTRAS]: make FOLDER/python, a Python for 64-bit ARM Linux under QEMU that has gpuagg.
# It needs uv, micromamba, and Debian's qemu-user-static.
set -euo pipefail
checkout=$(cd "$(dirname "$0")/../.." && pwd)
mkdir -p "$1"
cd "$1"

# With this machine's version, the modules can be compiled here, which is far quicker than under emulation.
version=$(python3 -c 'import sys; print(*sys.version_info[:2], sep=".")')
micromamba create --yes --quiet --prefix "$PWD/py" --platform linux-aarch64 --override-channels -c conda-forge \
    "python=$version" sysroot_linux-aarch64=2.28
uv pip install --quiet --python-platform aarch64-manylinux_2_28 --python-version "$version" \
    --target "py/lib/python$version/site-packages" "$checkout${2:-}"
env -u PYTHONPYCACHEPREFIX python3 -m compileall -qq -j0 -x '/tests?/' "py/lib/python$version" || true

# Python takes this script for itself, so that the workers that it starts are emulated too.
cat >py/bin/emulated <<END
#!/bin/sh
unset PYTHONPYCACHEPREFIX
exec qemu-aarch64-static -cpu neoverse-n1 -L "$PWD/py/aarch64-conda-linux-gnu/sysroot" \\
    -E LD_LIBRARY_PATH="$PWD/py/lib" -0 "$PWD/py/bin/emulated" "$PWD/py/bin/python$version" "\$@"
END
chmod +x py/bin/emulated
ln -sf py/bin/emulated python
