"""What a user writes to define the equation and its start."""

from dataclasses import dataclass

from gpuagg.model.function import Function
from gpuagg.model.initial import InitialData
from gpuagg.model.tree import Formula

TOTAL_MASS = "C0"


@dataclass(frozen=True)
class Model:
    """u_t + (c u)_x = A(u)_xx + g,  where  c = Φ'(v) + ∫ sign(y - x) f(|y - x|) u(y) dy + b.

    Φ is the `flux`, A the `diffusion`, f the `attraction`, b the `drift` and g the `growth`. The paper's equation has
    only the first two. All may use `TOTAL_MASS`, which is that at t = 0.
    """

    flux: Function
    diffusion: Function
    initial: InitialData
    attraction: Function | None = None
    drift: Formula | None = None
    growth: Formula | None = None
