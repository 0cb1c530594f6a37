"""The GPU: CUDA kernels with the time loop inside, launched through CuPy."""

from gpuagg.arrays import Floats
from gpuagg.backends.cupy.device import Device
from gpuagg.backends.cupy.kernels import compiled
from gpuagg.backends.cupy.layout import Layout
from gpuagg.backends.cupy.printer import kernel_source
from gpuagg.backends.cupy.stepper import CupyStepper
from gpuagg.model.model import Model
from gpuagg.schemes.equation import Equation


class CupyBackend:
    """Without a `layout`, each launch gets the one that suits its members."""

    def __init__(self, model: Model, precision: str, device: Device, layout: Layout | None = None) -> None:
        self.precision, self._layout = precision, layout
        self.kernels = compiled(device, kernel_source(model.flux, model.diffusion, precision))

    def start(self, equation: Equation, v: Floats) -> CupyStepper:
        return CupyStepper(self.kernels, equation, v, self._layout)
