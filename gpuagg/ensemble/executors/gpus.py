"""The GPUs that this process may use."""

import os
import re
import subprocess

from gpuagg.backends.cupy.device import DeviceError, NoGpu, count_devices, library
from gpuagg.errors import warn


def visible_gpus() -> list[str]:
    """The names of the GPUs, as CUDA_VISIBLE_DEVICES would give them."""
    try:
        count = count_devices()
    except (NoGpu, DeviceError):
        return []
    names = [name.strip() for name in os.environ.get("CUDA_VISIBLE_DEVICES", "").split(",") if name.strip()]
    # Before driver R570, a process counts one device however many MIG slices it may use.
    if count == 1 and names and all(name.startswith("MIG-") for name in names):
        return names
    if count == 1 and not names and b"MIG" in library().cuda.runtime.getDeviceProperties(0)["name"]:
        names = _mig_slices()
        count = len(names) or 1
    return names[:count] or [str(i) for i in range(count)]


def _mig_slices() -> list[str]:
    try:
        listing = subprocess.run(["nvidia-smi", "-L"], capture_output=True, text=True, timeout=30).stdout
    except (OSError, subprocess.TimeoutExpired):
        listing = ""
    if not (slices := re.findall(r"UUID: (MIG-[^\s)]+)", listing)):
        warn("this GPU is a MIG slice, and only one is used. To use others, list them in CUDA_VISIBLE_DEVICES.")
    return slices
