#!/usr/bin/env bash
# windows.sh FOLDER [EXTRAS]: make FOLDER/python, a Windows Python under Wine that has gpuagg, as in "[test]".
# It needs uv, micromamba, and Debian's wine, wine64 and binutils. Its output must be a pipe or a terminal, not a file.
set -euo pipefail
checkout=$(cd "$(dirname "$0")/../.." && pwd)
mkdir -p "$1"
cd "$1"

micromamba create --yes --quiet --prefix "$PWD/py" --platform win-64 --override-channels -c conda-forge python=3.12 ucrt
uv pip install --quiet --python-platform x86_64-pc-windows-msvc --python-version 3.12 \
    --target py/Lib/site-packages "$checkout${2:-}"

# Four repairs for Wine 8, none of which Windows needs. It aborts when Python asks WMI about the system.
rm py/DLLs/_wmi.pyd
# Dask waits for a tick of Windows' coarse clock, and would spin on Wine's fine one.
sed -i 's/^if WINDOWS/if False/' py/Lib/site-packages/distributed/metrics.py
# It lacks the function with which Python would copy files.
sed -i 's/hasattr(_winapi, "CopyFile2")/False/' py/Lib/shutil.py
# It lacks the source of random numbers that pydantic uses.
printf 'LIBRARY bcryptprimitives.dll\nEXPORTS\nProcessPrng = advapi32.SystemFunction036\n' >random.def
ld -m i386pep --shared -e 0 -o py/bcryptprimitives.dll random.def

cat >settings <<END
export WINEPREFIX="$PWD/prefix" WINEDEBUG=-all WINEPATH="Z:$PWD/py;Z:$PWD/py/Library/bin"
export WINEDLLOVERRIDES='ucrtbase=n,b;mscoree=;mshtml=;winedbg.exe='
END
cat >python <<END
#!/bin/sh
. "$PWD/settings"
exec wine "$PWD/py/python.exe" "\$@"
END
chmod +x python
# shellcheck source=/dev/null
. ./settings
wine winecfg -v win10 >/dev/null 2>&1
