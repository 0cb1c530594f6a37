#!/usr/bin/env bash
# versions.sh FOLDER: compare other Pythons, the lowest versions allowed, and a processor without AVX with this
# environment's results; and check that wheels exist for Windows and macOS. It takes about a quarter of an hour.
# It needs uv, micromamba, and Debian's qemu-user-static.
set -euo pipefail
checkout=$(cd "$(dirname "$0")/../.." && pwd)
mkdir -p "$1"
cd "$1"

for platform in x86_64-pc-windows-msvc x86_64-apple-darwin aarch64-apple-darwin; do
    uv pip compile --quiet --only-binary :all: --python-platform "$platform" --python-version 3.12 --extra test \
        "$checkout/pyproject.toml" | grep '^llvmlite' | sed "s/^/$platform: /"
done

pythons=()
for choice in 3.11-lowest-direct 3.12-highest 3.13-highest 3.14-highest; do
    micromamba create --yes --quiet --prefix "$PWD/$choice" --override-channels -c conda-forge "python=${choice%%-*}"
    install=(uv pip install --quiet --python "$choice/bin/python")
    "${install[@]}" --resolution "${choice#*-}" -r "$checkout/pyproject.toml"
    "${install[@]}" --no-deps "$checkout"
    pythons+=("$choice/bin/python")
done

cat >3.12-highest/bin/without-avx <<END
#!/bin/sh
exec qemu-x86_64-static -cpu Nehalem -0 "\$0" "$PWD/3.12-highest/bin/python" "\$@"
END
chmod +x 3.12-highest/bin/without-avx
python "$checkout/scripts/platforms/compare.py" "${pythons[@]}" 3.12-highest/bin/without-avx
