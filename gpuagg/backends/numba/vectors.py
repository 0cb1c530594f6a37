"""Write LLVM code on vectors with Python's operators.

Whether a product is fused with a sum is decided here and not by LLVM, so a formula rounds alike wherever it stands.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any, Union

from llvmlite import ir

INDEX = ir.IntType(64)
_LANE = ir.IntType(32)
POINTER = ir.PointerType()
REALS = {"float64": ir.DoubleType(), "float32": ir.FloatType()}

Operand = Union["Vector", float]


@dataclass(frozen=True, eq=False)
class Vector:
    """`raw`, or minus `raw`; a sign costs nothing until it is needed. A product remembers its `factors`."""

    code: "Code"
    raw: Any
    negated: bool = False
    factors: tuple[Any, Any] | None = None
    truth: "Truth | None" = None  # of a comparison's 0 or 1

    @property
    def plain(self) -> Any:
        return self.code.builder.fneg(self.raw) if self.negated else self.raw

    def like(self, other: Operand) -> "Vector":
        return other if isinstance(other, Vector) else Vector(self.code, splat(self.raw.type, other))

    def __neg__(self) -> "Vector":
        return replace(self, negated=not self.negated)

    def __add__(self, other: Operand) -> "Vector":
        a, b, builder = self, self.like(other), self.code.builder
        if self.code.fusing and (a.factors or b.factors):
            product, rest = (b, a) if b.factors else (a, b)
            (x, y), negated = product.factors or (None, None), product.negated and rest.negated
            # The processor's instructions have these signs built in.
            x, z = (raw if v.negated == negated else builder.fneg(raw) for raw, v in ((x, product), (rest.raw, rest)))
            return Vector(self.code, self.code.intrinsic("fmuladd", x, y, z), negated)
        if a.negated and not b.negated:
            a, b = b, a
        return Vector(self.code, (builder.fadd if a.negated == b.negated else builder.fsub)(a.raw, b.raw), a.negated)

    def __sub__(self, other: Operand) -> "Vector":
        return self + -self.like(other)

    def __rsub__(self, other: float) -> "Vector":
        return self.like(other) - self

    def __mul__(self, other: Operand) -> "Vector":
        b = self.like(other)
        return Vector(self.code, self.code.builder.fmul(self.raw, b.raw), self.negated != b.negated, (self.raw, b.raw))

    def __truediv__(self, other: Operand) -> "Vector":
        b = self.like(other)
        return Vector(self.code, self.code.builder.fdiv(self.raw, b.raw), self.negated != b.negated)

    def __rtruediv__(self, other: float) -> "Vector":
        return self.like(other) / self

    __radd__ = __add__
    __rmul__ = __mul__

    def __abs__(self) -> "Vector":
        return Vector(self.code, self.code.intrinsic("fabs", self.raw))

    def compare(self, relation: str, other: Operand) -> "Truth":
        """False for NaN."""
        return Truth(self.code, self.code.builder.fcmp_ordered(relation, self.plain, self.like(other).plain))

    def __lt__(self, other: Operand) -> "Truth":
        return self.compare("<", other)

    def __le__(self, other: Operand) -> "Truth":
        return self.compare("<=", other)

    def __gt__(self, other: Operand) -> "Truth":
        return self.compare(">", other)

    def __ge__(self, other: Operand) -> "Truth":
        return self.compare(">=", other)

    def sign_bit(self) -> "Truth":
        """Cheaper than a comparison with 0."""
        bits = self.code.builder.bitcast(self.plain, whole_like(self.raw.type))
        return Truth(self.code, self.code.builder.icmp_signed("<", bits, splat(bits.type, 0)))

    def shuffled(self, other: "Vector", lanes: Sequence[int]) -> "Vector":
        """The lanes of `other` are numbered after its own."""
        theirs = other.raw if other.negated == self.negated else self.code.builder.fneg(other.raw)
        order = ir.Constant(ir.VectorType(_LANE, len(lanes)), list(lanes))
        return Vector(self.code, self.code.builder.shuffle_vector(self.raw, theirs, order), self.negated)


@dataclass(frozen=True, eq=False)
class Truth:
    code: "Code"
    raw: Any

    def __and__(self, other: "Truth") -> "Truth":
        return Truth(self.code, self.code.builder.and_(self.raw, other.raw))

    def __or__(self, other: "Truth") -> "Truth":
        return Truth(self.code, self.code.builder.or_(self.raw, other.raw))


def splat(kind: Any, number: float) -> Any:
    if isinstance(kind.element, ir.FloatType) and not abs(number) < 3.4e38:
        number *= math.inf
    return ir.Constant(kind, [ir.Constant(kind.element, number)] * kind.count)


def whole_like(kind: Any) -> Any:
    return ir.VectorType(ir.IntType(32 if isinstance(kind.element, ir.FloatType) else 64), kind.count)


class Code:
    """One function, of the form  real name(real *data, int64 number, real *constants)."""

    def __init__(self, module: Any, name: str, precision: str, lanes: int) -> None:
        self.lanes, self.real, self.fusing = lanes, REALS[precision], True
        self.kind = ir.VectorType(self.real, lanes)
        function = ir.Function(module, ir.FunctionType(self.real, [POINTER, INDEX, POINTER]), name)
        function.attributes.add("nounwind")
        self.data, self.count, self.constants = function.args
        self.builder = ir.IRBuilder(function.append_basic_block())

    def finish(self, result: Vector | None = None) -> None:
        """Return its first lane."""
        self.builder.ret(self.builder.extract_element((result or self.number(0)).plain, _LANE(0)))

    @contextmanager
    def fused(self, fusing: bool) -> Iterator[None]:
        before, self.fusing = self.fusing, fusing
        yield
        self.fusing = before

    def intrinsic(self, name: str, *arguments: Any) -> Any:
        kind, module = arguments[0].type, self.builder.module
        name = f"llvm.{name}.v{kind.count}{kind.element.intrinsic_name}"
        known = module.globals.get(name) or ir.Function(module, ir.FunctionType(kind, [kind] * len(arguments)), name)
        return self.builder.call(known, arguments)

    def number(self, value: float) -> Vector:
        return Vector(self, splat(self.kind, value))

    def at(self, pointer: Any, offset: Any) -> Any:
        index = INDEX(offset) if isinstance(offset, int) else offset
        return self.builder.gep(pointer, [index], inbounds=True, source_etype=self.real)

    def load(self, pointer: Any, offset: Any = 0) -> Vector:
        return Vector(self, self.builder.load(self.at(pointer, offset), align=4, typ=self.kind))

    def store(self, value: Vector, pointer: Any, offset: Any = 0) -> None:
        self.builder.store(value.plain, self.at(pointer, offset), align=4)

    def broadcast(self, index: int) -> Vector:
        """One of the constants, in every lane."""
        value = self.builder.load(self.at(self.constants, index), typ=self.real)
        first = Vector(self, self.builder.insert_element(splat(self.kind, 0), value, _LANE(0)))
        return first.shuffled(first, [0] * self.lanes)

    def loop(
        self, start: Any, stop: Any, stride: int, carried: Sequence[Vector], body: Callable[..., Sequence[Vector]]
    ) -> Sequence[Vector]:
        """`carried = body(pointer, *carried)` for each pointer from `start` up to `stop`, and at least once."""
        builder, before = self.builder, self.builder.block
        builder.branch(block := builder.append_basic_block())
        builder.position_at_end(block)
        pointer, *phis = (builder.phi(value.type) for value in (start, *(vector.raw for vector in carried)))
        # An empty instruction hides where the pointer comes from. LLVM would else add an index to each address, and
        # Intel's cores take such an instruction as two.
        row = builder.asm(ir.FunctionType(pointer.type, [pointer.type]), "", "=r,0", [pointer], side_effect=False)
        results = body(row, *(Vector(self, phi, old.negated) for phi, old in zip(phis, carried, strict=True)))
        following = self.at(pointer, stride)
        for phi, old, new in zip(phis, carried, results, strict=True):
            phi.add_incoming(old.raw, before)
            phi.add_incoming(new.raw if new.negated == old.negated else builder.fneg(new.raw), builder.block)
        pointer.add_incoming(start, before)
        pointer.add_incoming(following, builder.block)
        builder.cbranch(builder.icmp_unsigned("!=", following, stop), block, after := builder.append_basic_block())
        builder.position_at_end(after)
        return results

    def either(
        self, condition: ir.Value, then: Callable[[], Sequence[Vector]], otherwise: Callable[[], Sequence[Vector]]
    ) -> list[Vector]:
        """The results of one of two branches."""
        ends = []
        with self.builder.if_else(condition) as branches:
            for branch, write in zip(branches, (then, otherwise), strict=True):
                with branch:
                    ends.append(([result.plain for result in write()], self.builder.block))
        phis = [self.builder.phi(value.type) for value in ends[0][0]]
        for values, block in ends:
            for phi, value in zip(phis, values, strict=True):
                phi.add_incoming(value, block)
        return [Vector(self, phi) for phi in phis]

    def in_any_lane(self, truth: Truth) -> Any:
        lanes = self.builder.bitcast(truth.raw, ir.IntType(self.lanes))
        return self.builder.icmp_unsigned("!=", lanes, lanes.type(0))

    def where(self, truth: Truth, a: Operand, b: Operand) -> Vector:
        model = a if isinstance(a, Vector) else b if isinstance(b, Vector) else self.number(0)
        a, b = model.like(a), model.like(b)
        if a.negated == b.negated:
            return Vector(self, self.builder.select(truth.raw, a.raw, b.raw), a.negated)
        return Vector(self, self.builder.select(truth.raw, a.plain, b.plain))

    def indicator(self, truth: Truth) -> Vector:
        return replace(self.where(truth, 1.0, 0.0), truth=truth)

    def is_true(self, a: Vector) -> Truth:
        return a.truth or Truth(self, self.builder.fcmp_unordered("!=", a.raw, splat(a.raw.type, 0)))

    def minimum(self, a: Vector, b: Operand) -> Vector:
        """`b` if either is NaN, which makes it one instruction."""
        a, b = Vector(self, a.plain), Vector(self, a.like(b).plain)
        return self.where(a < b, a, b)

    def maximum(self, a: Vector, b: Operand) -> Vector:
        a, b = Vector(self, a.plain), Vector(self, a.like(b).plain)
        return self.where(a > b, a, b)

    def sqrt(self, a: Vector) -> Vector:
        return Vector(self, self.intrinsic("sqrt", a.plain))

    def elementary(self, name: str, *arguments: Vector) -> Vector:
        """A function of `elementary.py`, which works in float64."""
        from gpuagg.backends.numba import elementary

        wide = ir.VectorType(ir.DoubleType(), self.lanes)
        with self.fused(True):
            result = getattr(elementary, name)(*(Vector(self, self.builder.fpext(a.plain, wide)) for a in arguments))
        return Vector(self, self.builder.fptrunc(result.raw, self.kind), result.negated)
