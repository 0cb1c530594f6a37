"""One step of the paper's v-scheme, in one pass of vector code that is made for the model.

    F_{j+1/2} = Φ(the upwind node) - A(u_{j+1/2}),     v_j -= (dt / dx) (F_{j+1/2} - F_{j-1/2})

The nodes are cut into as many stretches as a vector has lanes, and row i holds the i-th node of each. So a node's
neighbours are in the rows before and after it, and v, Φ and F pass from one row to the next in registers.
`time_loop.py` packs the rows, and corrects F in the cells that hold an extremum of Φ.
"""

from functools import lru_cache
from typing import Any

from llvmlite import ir

from gpuagg.backends.numba.machine import Compiled, emit, is_costly, native_lanes
from gpuagg.backends.numba.vectors import Code, Vector
from gpuagg.model.curves import NEAR_ZERO_IN
from gpuagg.model.function import Function, slot

# The vectors of a row. v is BASE + CHANGE, and a step adds to CHANGE alone, which stays small and so loses no bits.
# RISING is negative where Φ falls. A Φ that is not smooth also has the ends of the node's monotone piece.
BASE, CHANGE, RISING, LOW, HIGH = range(5)

# The constants begin with these. Those of Φ and of A follow.
RATIO, PER_DX, MASS, MOST_AT_EDGE, FORMULAS = range(5)


class _Model:
    def __init__(self, code: Code, flux: Function, diffusion: Function, precision: str, lanes: int) -> None:
        self.code, self._flux, self._diffusion, self._lanes = code, flux, diffusion, lanes
        self._single, self._near_zero = precision == "float32", NEAR_ZERO_IN[precision]
        self._per_dx, self._mass = code.broadcast(PER_DX), code.broadcast(MASS)
        self._of_flux, self._of_diffusion = (
            {slot(i): code.broadcast(first + i) for i in range(len(function.constants))}
            for function, first in ((flux, FORMULAS), (diffusion, FORMULAS + len(flux.constants)))
        )

    def field(self, row: Any, which: int) -> Vector:
        return self.code.load(row, which * self._lanes)

    def node(self, row: Any) -> tuple[Vector, Vector]:
        """v as the fluxes see it, and Φ there. `schemes/precision.py` says what float32 changes."""
        code, v = self.code, self.field(row, BASE) + self.field(row, CHANGE)
        if self._single:
            v = code.minimum(code.maximum(v, self._near_zero), self._mass)
        # Past a kink, Φ would be taken from downwind, which amplifies round-off.
        inside = (
            v if self._flux.value.smooth else code.minimum(code.maximum(v, self.field(row, LOW)), self.field(row, HIGH))
        )
        return v, emit(code, self._flux.value, inside, self._of_flux)

    def diffusion(self, left: Vector, right: Vector, clipped: bool) -> Vector:
        code, u = self.code, (right - left) * self._per_dx

        def a(u: Vector) -> Vector:
            return emit(
                code, self._diffusion.value, code.maximum(u, self._near_zero) if clipped else u, self._of_diffusion
            )

        if not self._single:
            return a(u)
        value = a(abs(u))
        return code.where(u < 0.0, 2.0 * a(code.number(0)) - value, value)


def _sweep(model: _Model, stride: int, clipped: bool) -> None:
    code, lanes = model.code, model.code.lanes
    ratio, last = code.broadcast(RATIO), code.at(code.data, code.builder.mul(code.count, code.count.type(stride)))

    def flux(row: Any, left: Vector, phi_left: Vector, right: Vector, phi_right: Vector) -> Vector:
        upwind = code.where(model.field(row, RISING).sign_bit(), phi_right, phi_left)
        return upwind - model.diffusion(left, right, clipped)

    def update(row: Any, before: Vector, after: Vector) -> None:
        code.store(model.field(row, CHANGE) + ratio * (before - after), row, CHANGE * lanes)

    def body(row: Any, v: Vector, phi: Vector, before: Vector) -> tuple[Vector, ...]:
        # Two rows a turn, so that what is carried swaps registers without being copied.
        for here in (row, code.at(row, stride)):
            following = model.node(code.at(here, stride))
            update(here, before, after := flux(here, v, phi, *following))
            (v, phi), before = following, after
        return v, phi, before

    # Each stretch ends where the next begins. Beyond the two outermost nodes, v is taken as constant.
    first, final = model.node(code.data), model.node(last)
    beyond = (a.shuffled(b, [*range(1, lanes), 2 * lanes - 1]) for a, b in zip(first, final, strict=True))
    joints = flux(last, *final, *beyond)
    outside = flux(code.data, *first, *first)
    *_, before = code.loop(
        code.data, last, 2 * stride, [*first, joints.shuffled(outside, [lanes, *range(lanes - 1)])], body
    )
    update(last, before, joints)
    code.finish()


class Sweeps:
    """`plain` and `clipped` take the rows and the number of the last, which is even.

    `flux` gives Φ at a place in the rows. `clipped` keeps round-off from taking u below 0, for an A that is
    undefined or falls there.
    """

    def __init__(self, flux: Function, diffusion: Function, precision: str) -> None:
        self.lanes = lanes = native_lanes(precision) * (2 if is_costly(flux, diffusion) else 1)
        self.stride = lanes * (LOW if flux.value.smooth else HIGH + 1)
        module = ir.Module()
        wanted = {"plain": diffusion.value.total, "clipped": not diffusion.value.smooth}
        for name in filter(wanted.get, wanted):
            _sweep(
                _Model(Code(module, name, precision, lanes), flux, diffusion, precision, lanes),
                self.stride,
                name == "clipped",
            )
        code = Code(module, "flux", precision, 1)
        code.finish(_Model(code, flux, diffusion, precision, lanes).node(code.at(code.data, code.count))[1])
        self.compiled = Compiled(module)
        addresses = self.compiled.addresses
        self.plain: int = addresses.get("plain") or addresses["clipped"]
        self.clipped: int = addresses.get("clipped") or addresses["plain"]
        self.flux: int = addresses["flux"]


sweeps_for = lru_cache(maxsize=64)(Sweeps)
