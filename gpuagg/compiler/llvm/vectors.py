"""Write LLVM code on vectors with Python's operators.

Whether a product is fused with a sum is decided here and not by LLVM, so a formula rounds alike wherever it stands.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Union

from llvmlite import ir

from gpuagg.model.operations import OPERATIONS
from gpuagg.model.tree import Formula

INDEX = ir.IntType(64)
LANE = ir.IntType(32)
POINTER = ir.PointerType()
REALS = {"float64": ir.DoubleType(), "float32": ir.FloatType()}

_LARGEST_FLOAT32 = 3.4e38

Operand = Union["Vector", float]


@dataclass(frozen=True, eq=False)
class Vector:
    """The LLVM value `raw`, or minus that if it is `negated`: a sign costs nothing until it is needed.

    A product remembers its `factors`, so that a sum can be fused with it.
    """

    code: "Operations"
    raw: ir.Value
    negated: bool = False
    factors: tuple[ir.Value, ir.Value] | None = None
    truth: "Truth | None" = None  # of a comparison's 0 or 1

    @property
    def plain(self) -> ir.Value:
        """The LLVM value with its sign applied."""
        return self.code.builder.fneg(self.raw) if self.negated else self.raw

    def like(self, other: Operand) -> "Vector":
        """`other` as a vector of this one's type."""
        return other if isinstance(other, Vector) else Vector(self.code, splat(self.raw.type, other))

    def __neg__(self) -> "Vector":
        return replace(self, negated=not self.negated)

    def __add__(self, other: Operand) -> "Vector":
        a, b = self, self.like(other)
        if self.code.fusing and b.factors:
            return a._plus_product(*b.factors, b.negated)
        if self.code.fusing and a.factors:
            return b._plus_product(*a.factors, a.negated)
        if a.negated and not b.negated:
            a, b = b, a
        add_or_subtract = self.code.builder.fadd if a.negated == b.negated else self.code.builder.fsub
        return Vector(self.code, add_or_subtract(a.raw, b.raw), a.negated)

    def _plus_product(self, x: ir.Value, y: ir.Value, product_is_negated: bool) -> "Vector":
        """self ± x y, as one instruction. The processor's instructions have the signs built in."""
        negated = product_is_negated and self.negated
        if product_is_negated != negated:
            x = self.code.builder.fneg(x)
        term = self.raw if self.negated == negated else self.code.builder.fneg(self.raw)
        return Vector(self.code, self.code.intrinsic("fmuladd", x, y, term), negated)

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
        """The lanes in which `self relation other` holds. It never does for NaN."""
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
        """The lanes whose sign bit is set, which is cheaper to find than `self < 0`."""
        bits = self.code.builder.bitcast(self.plain, whole_like(self.raw.type))
        return Truth(self.code, self.code.builder.icmp_signed("<", bits, splat(bits.type, 0)))

    def shuffled(self, other: "Vector", lanes: Sequence[int]) -> "Vector":
        """A vector of these lanes, where those of `other` are numbered after this one's."""
        theirs = other.raw if other.negated == self.negated else self.code.builder.fneg(other.raw)
        order = ir.Constant(ir.VectorType(LANE, len(lanes)), list(lanes))
        return Vector(self.code, self.code.builder.shuffle_vector(self.raw, theirs, order), self.negated)


@dataclass(frozen=True, eq=False)
class Truth:
    """True or false in each lane."""

    code: "Operations"
    raw: ir.Value

    def __and__(self, other: "Truth") -> "Truth":
        return Truth(self.code, self.code.builder.and_(self.raw, other.raw))

    def __or__(self, other: "Truth") -> "Truth":
        return Truth(self.code, self.code.builder.or_(self.raw, other.raw))


def splat(kind: ir.Type, number: float) -> ir.Constant:
    """A constant of this type, with the number in every lane."""
    element = _element_of(kind)
    if isinstance(element, ir.FloatType) and not abs(number) < _LARGEST_FLOAT32:
        number *= math.inf
    constant = ir.Constant(element, number)
    return ir.Constant(kind, [constant] * kind.count) if isinstance(kind, ir.VectorType) else constant


def whole_like(kind: ir.Type) -> ir.Type:
    """The type of integers with the lanes and the bits of this type of floats."""
    return _with_element(kind, ir.IntType(32 if isinstance(_element_of(kind), ir.FloatType) else 64))


def _element_of(kind: ir.Type) -> ir.Type:
    return kind.element if isinstance(kind, ir.VectorType) else kind


def _with_element(kind: ir.Type, element: ir.Type) -> ir.Type:
    return ir.VectorType(element, kind.count) if isinstance(kind, ir.VectorType) else element


class Operations:
    """The operations of formulas on vectors of so many `lanes`, or on single numbers if that is None."""

    def __init__(self, builder: ir.IRBuilder, precision: str, lanes: int | None) -> None:
        self.builder = builder
        self.real = REALS[precision]
        self.kind = ir.VectorType(self.real, lanes) if lanes else self.real
        self.fusing = True

    @contextmanager
    def fused(self, fusing: bool) -> Iterator[None]:
        """Turn the fusing of products with sums on or off, within the block."""
        before, self.fusing = self.fusing, fusing
        yield
        self.fusing = before

    def intrinsic(self, name: str, *arguments: ir.Value) -> ir.Value:
        """A call of one of LLVM's own functions, whose result has the type of its arguments."""
        kind, module = arguments[0].type, self.builder.module
        lanes = f"v{kind.count}" if isinstance(kind, ir.VectorType) else ""
        name = f"llvm.{name}.{lanes}{_element_of(kind).intrinsic_name}"
        known = module.globals.get(name) or ir.Function(module, ir.FunctionType(kind, [kind] * len(arguments)), name)
        return self.builder.call(known, arguments)

    def number(self, value: float) -> Vector:
        return Vector(self, splat(self.kind, value))

    def where(self, truth: Truth, a: Operand, b: Operand) -> Vector:
        model = next((operand for operand in (a, b) if isinstance(operand, Vector)), self.number(0))
        a, b = model.like(a), model.like(b)
        if a.negated == b.negated:
            return Vector(self, self.builder.select(truth.raw, a.raw, b.raw), a.negated)
        return Vector(self, self.builder.select(truth.raw, a.plain, b.plain))

    def indicator(self, truth: Truth) -> Vector:
        """1 where it is true, and 0 elsewhere."""
        return replace(self.where(truth, 1.0, 0.0), truth=truth)

    def is_true(self, a: Vector) -> Truth:
        """The lanes that are not 0."""
        return a.truth or Truth(self, self.builder.fcmp_unordered("!=", a.raw, splat(a.raw.type, 0)))

    def minimum(self, a: Vector, b: Operand) -> Vector:
        """The lesser of the two, or `b` if either is NaN, which makes it one instruction."""
        a, b = Vector(self, a.plain), Vector(self, a.like(b).plain)
        return self.where(a < b, a, b)

    def maximum(self, a: Vector, b: Operand) -> Vector:
        """The greater of the two, or `b` if either is NaN."""
        a, b = Vector(self, a.plain), Vector(self, a.like(b).plain)
        return self.where(a > b, a, b)

    def sqrt(self, a: Vector) -> Vector:
        return Vector(self, self.intrinsic("sqrt", a.plain))

    def elementary(self, name: str, *arguments: Vector) -> Vector:
        """Apply a function of `elementary.py`, which works in float64."""
        from gpuagg.compiler.llvm import elementary

        wide = _with_element(self.kind, ir.DoubleType())
        with self.fused(True):
            result = getattr(elementary, name)(*(Vector(self, self.builder.fpext(a.plain, wide)) for a in arguments))
        return Vector(self, self.builder.fptrunc(result.raw, self.kind), result.negated)


def emit(code: Operations, formula: Formula, names: Mapping[str, Vector]) -> Vector:
    """Write the code of a formula whose names have these values, and return its result."""
    values: list[Vector] = []
    # Fusing can take (C0^2 - v^2)^1.5 out of its domain.
    with code.fused(formula.total):
        for node in formula.nodes:
            if node.args:
                values.append(OPERATIONS[node.kind].vector(code, *(values[i] for i in node.args)))
            else:
                values.append(names[node.name] if node.name else code.number(node.number))
    return values[-1]
