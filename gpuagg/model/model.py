"""What a user writes to define the equation and its start."""

from dataclasses import dataclass

from gpuagg.model.function import Function
from gpuagg.model.initial import InitialData

TOTAL_MASS = "C0"


@dataclass(frozen=True)
class Model:
    """u_t + (Φ'(v) u)_x = A(u)_xx, with Φ the `flux` and A the `diffusion`. Both may use `TOTAL_MASS`."""

    flux: Function
    diffusion: Function
    initial: InitialData
