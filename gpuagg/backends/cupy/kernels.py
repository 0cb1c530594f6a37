"""A model's kernels for the paper's scheme on one device, and the choice among them."""

import threading
from functools import lru_cache

from gpuagg.backends.cupy.device import Device, DeviceError, kernel_of
from gpuagg.backends.cupy.layout import VARIANTS, Layout, layouts


class Kernels:
    def __init__(self, device: Device, source: str) -> None:
        self.device = device
        self._lock = threading.Lock()
        self._kernels = {variant: kernel_of(device, source, variant.name) for variant in VARIANTS}
        with device.current():
            self._most_threads = {v: min(k.max_threads_per_block, v.most_threads) for v, k in self._kernels.items()}
            self._static_bytes = {variant: kernel.shared_size_bytes for variant, kernel in self._kernels.items()}

    def layouts(self, cells: int, ends: int, itemsize: int) -> list[Layout]:
        """The layouts for such a member that the device's limits allow."""
        allowed = [
            layout
            for layout in layouts(cells, self._most_threads)
            if layout.shared_values(ends) * itemsize + self._static_bytes[layout.variant]
            <= self.device.most_shared_bytes
        ]
        if not allowed:
            raise DeviceError(f"{self.device.name} has too little shared memory or too few registers for this model")
        return allowed

    def launch(self, layout: Layout, members: int, shared_bytes: int, arguments: tuple[object, ...]) -> None:
        """Launch this layout's kernel on the current stream."""
        kernel, static = self._kernels[layout.variant], self._static_bytes[layout.variant]
        if shared_bytes + static > self.device.shared_bytes:
            # The allowance belongs to the kernel, which threads share, so it is only ever raised.
            with self._lock:
                kernel.max_dynamic_shared_size_bytes = max(kernel.max_dynamic_shared_size_bytes, shared_bytes)
        kernel((members * layout.tiles,), (layout.threads,), arguments, shared_mem=shared_bytes)


compiled = lru_cache(maxsize=64)(Kernels)
