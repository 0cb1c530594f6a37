"""One step of the paper's scheme, in one pass of vector code that is made for the model.

    F_{j+1/2} = Φ(the upwind node) - A(u_{j+1/2}),     v_j -= (dt / dx) (F_{j+1/2} - F_{j-1/2})

The nodes are cut into as many stretches as a vector has lanes, and row i holds the i-th node of each. With 12 nodes
and 4 lanes, the rows are (0, 3, 6, 9), (1, 4, 7, 10) and (2, 5, 8, 11). So a node's neighbours are in the rows before
and after it, and v, Φ and F pass from one row to the next in registers. `time_loop.py` packs the rows.
"""

from functools import lru_cache
from typing import NamedTuple

from llvmlite import ir

from gpuagg.compiler.llvm.kernels import Code
from gpuagg.compiler.llvm.machine import Compiled, native_lanes
from gpuagg.compiler.llvm.vectors import Vector, emit
from gpuagg.model.curves import NEAR_ZERO_IN
from gpuagg.model.function import ARGUMENT, Function, slot
from gpuagg.model.operations import OPERATIONS

# The fields of a row, each one vector. v is BASE + CHANGE. A step adds to CHANGE alone, which stays small and so loses
# no bits. RISING is negative where Φ falls. If Φ is not smooth, LOW and HIGH are the ends of the node's monotone piece.
BASE, CHANGE, RISING, LOW, HIGH = range(5)

# A member's constants begin with these. Those of Φ and of A follow, from FORMULAS on.
RATIO, PER_DX, MASS, MOST_AT_EDGE, FORMULAS = range(5)


class _Rows(NamedTuple):
    """What the code is made for: Φ and A, in rows with so many `lanes` of this `precision`."""

    flux: Function
    diffusion: Function
    precision: str
    lanes: int

    @property
    def stride(self) -> int:
        """The length of a row."""
        fields = RISING + 1 if self.flux.value.smooth else HIGH + 1
        return fields * self.lanes


class _Nodes(NamedTuple):
    """v and Φ at the nodes of one row."""

    v: Vector
    phi: Vector

    def shuffled(self, other: "_Nodes", lanes: list[int]) -> "_Nodes":
        return _Nodes(self.v.shuffled(other.v, lanes), self.phi.shuffled(other.phi, lanes))


class _Writer:
    """Writes one function for these rows. `schemes/eo/precision.py` says what float32 changes."""

    def __init__(self, code: Code, rows: _Rows, clips_density: bool = False) -> None:
        self._code = code
        self._rows = rows
        self._clips_density = clips_density
        self._is_single = rows.precision == "float32"
        self._near_zero = NEAR_ZERO_IN[rows.precision]
        self._per_dx, self._mass = code.broadcast(PER_DX), code.broadcast(MASS)
        self._flux_constants = self._constants_of(rows.flux, FORMULAS)
        self._diffusion_constants = self._constants_of(rows.diffusion, FORMULAS + len(rows.flux.constants))

    def write_flux(self) -> None:
        """The function returns Φ at the node whose place in the rows is its `count`."""
        code = self._code
        code.finish(self._nodes(code.at(code.data, code.count)).phi)

    def write_sweep(self) -> None:
        """The function takes one step. Its `count` is the number of the last row, which is even."""
        code, lanes, stride = self._code, self._rows.lanes, self._rows.stride
        ratio = code.broadcast(RATIO)
        first_row, last_row = code.data, code.row_at_count(stride)

        def update(row: ir.Value, flux_before: Vector, flux_after: Vector) -> None:
            code.store(self._field(row, CHANGE) + ratio * (flux_before - flux_after), row, CHANGE * lanes)

        def update_two_rows(row: ir.Value, v: Vector, phi: Vector, flux_before: Vector) -> tuple[Vector, ...]:
            """Update two rows. That way, what is carried swaps registers without being copied."""
            nodes = _Nodes(v, phi)
            for here in (row, code.at(row, stride)):
                following = self._nodes(code.at(here, stride))
                flux_after = self._flux(here, nodes, following)
                update(here, flux_before, flux_after)
                nodes, flux_before = following, flux_after
            return *nodes, flux_before

        # Each stretch ends where the one in the next lane begins. Beyond the outermost nodes, v is taken as constant.
        first, last = self._nodes(first_row), self._nodes(last_row)
        after_last = first.shuffled(last, [*range(1, lanes), 2 * lanes - 1])
        flux_after_last = self._flux(last_row, last, after_last)
        flux_outside = self._flux(first_row, first, first)
        flux_before_first = flux_after_last.shuffled(flux_outside, [lanes, *range(lanes - 1)])

        carried = code.loop(first_row, last_row, 2 * stride, [*first, flux_before_first], update_two_rows)
        update(last_row, carried[-1], flux_after_last)
        code.finish()

    def _constants_of(self, function: Function, first: int) -> dict[str, Vector]:
        return {slot(i): self._code.broadcast(first + i) for i in range(len(function.constants))}

    def _field(self, row: ir.Value, which: int) -> Vector:
        return self._code.load(row, which * self._rows.lanes)

    def _nodes(self, row: ir.Value) -> _Nodes:
        code, flux = self._code, self._rows.flux.value
        v = self._field(row, BASE) + self._field(row, CHANGE)
        if self._is_single:
            v = code.minimum(code.maximum(v, self._near_zero), self._mass)
        on_piece = v
        if not flux.smooth:
            # Past a kink, Φ would be taken from downwind, which amplifies round-off.
            on_piece = code.minimum(code.maximum(v, self._field(row, LOW)), self._field(row, HIGH))
        return _Nodes(v, emit(code, flux, self._flux_constants | {ARGUMENT: on_piece}))

    def _flux(self, row: ir.Value, left: _Nodes, right: _Nodes) -> Vector:
        """F in the cells to the right of this row's nodes."""
        code = self._code
        upwind = code.where(self._field(row, RISING).sign_bit(), right.phi, left.phi)
        u = (right.v - left.v) * self._per_dx
        if not self._is_single:
            return upwind - self._diffusion(u)
        of_size = self._diffusion(abs(u))
        mirrored = code.where(u < 0.0, 2.0 * self._diffusion(code.number(0)) - of_size, of_size)
        return upwind - mirrored

    def _diffusion(self, u: Vector) -> Vector:
        if self._clips_density:
            u = self._code.maximum(u, self._near_zero)
        return emit(self._code, self._rows.diffusion.value, self._diffusion_constants | {ARGUMENT: u})


class Sweeps:
    """The machine code for one model.

    Attributes:
        plain: The address of the step.
        clipped: That of a step which keeps round-off from taking u below 0, for an A that is undefined or falls there.
        flux: That of the function for Φ at one node.
    """

    def __init__(self, flux: Function, diffusion: Function, precision: str) -> None:
        # A costly formula is one long chain of operations, so two vectors must be under way at once.
        vectors = 2 if _is_costly(flux) or _is_costly(diffusion) else 1
        rows = _Rows(flux, diffusion, precision, vectors * native_lanes(precision))
        self.lanes, self.stride = rows.lanes, rows.stride

        module = ir.Module()
        if diffusion.value.total:
            _Writer(Code(module, "plain", precision, rows.lanes), rows).write_sweep()
        if not diffusion.value.smooth:
            _Writer(Code(module, "clipped", precision, rows.lanes), rows, clips_density=True).write_sweep()
        _Writer(Code(module, "flux", precision, lanes=1), rows).write_flux()

        self.compiled = Compiled(module)
        addresses = self.compiled.addresses
        self.plain: int = addresses.get("plain") or addresses["clipped"]
        self.clipped: int = addresses.get("clipped") or addresses["plain"]
        self.flux: int = addresses["flux"]


def _is_costly(function: Function) -> bool:
    return any(OPERATIONS[node.kind].costly for node in function.value.nodes if node.args)


sweeps_for = lru_cache(maxsize=64)(Sweeps)
