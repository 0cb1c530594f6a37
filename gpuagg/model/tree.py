"""A formula as one tree, which every backend evaluates or prints."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from gpuagg.arrays import Floats, Mask
from gpuagg.model.intervals import Interval, branches
from gpuagg.model.operations import COMPARISONS, OPERATIONS

_LARGEST_EXPANDED_POWER = 64


class Node(NamedTuple):
    """A "number", a "name", or a row of `OPERATIONS` applied to earlier nodes."""

    kind: str
    args: tuple[int, ...] = ()
    number: float = 0.0
    name: str = ""


@dataclass(frozen=True)
class Formula:
    """The nodes of a tree, arguments first and the root last, with equal branches stored once.

    In this order a tree of any depth is walked by a plain loop.
    """

    nodes: tuple[Node, ...]

    @property
    def names(self) -> frozenset[str]:
        return frozenset(node.name for node in self.nodes if node.kind == "name")

    @cached_property
    def smooth(self) -> bool:
        """Whether its operations alone make it defined and differentiable for all real values of its names."""
        return all(OPERATIONS[node.kind].smooth for node in self.nodes if node.args)

    @cached_property
    def total(self) -> bool:
        """Whether they make it defined for all real values."""
        return all(OPERATIONS[node.kind].total for node in self.nodes if node.args)

    @property
    def has_branches(self) -> bool:
        """Whether it has an operation that makes a kink or a jump, such as max or a comparison."""
        return any(OPERATIONS[node.kind].total and not OPERATIONS[node.kind].smooth for node in self.nodes if node.args)

    def evaluate(self, values: Mapping[str, Floats | float], dtype: DTypeLike = np.float64) -> Floats:
        """The value for arrays that broadcast together; NaN or infinite where the mathematics is."""
        results: list[Floats | float] = []
        with np.errstate(all="ignore"):
            for kind, args, number, name in self.nodes:
                if args:
                    results.append(np.asarray(OPERATIONS[kind].numpy(*[results[i] for i in args]), dtype))
                else:
                    results.append(values[name] if kind == "name" else number)
            return np.asarray(results[-1], dtype)

    def enclose(self, values: Mapping[str, Interval]) -> tuple[Interval, Mask]:
        """Bounds on the value, and where it is rough: where a jump, pole or hole is not ruled out."""
        bounds: list[Interval] = []
        rough: list[Mask] = []
        with np.errstate(all="ignore"):
            for kind, args, number, name in self.nodes:
                if not args:
                    point = np.asarray(number)
                    bounds.append(values[name] if kind == "name" else Interval(point, point))
                    rough.append(np.array(False))
                    continue
                low, high = OPERATIONS[kind].bounds(*[bounds[i] for i in args])
                bounds.append(Interval(np.fmax(low, -np.inf), np.fmin(high, np.inf)))
                if kind == "where":
                    first, second = branches(bounds[args[0]])
                    flags = [rough[args[0]], first & second, first & rough[args[1]], second & rough[args[2]]]
                else:
                    flags = [rough[i] for i in args]
                flags.append(low != high if kind in COMPARISONS else ~np.isfinite(high - low))
                rough.append(reduce(np.logical_or, flags))
        return bounds[-1], rough[-1]


class Builder:
    """Grows a tree. A node is referred to by its position."""

    def __init__(self) -> None:
        self.nodes: list[Node] = []
        self._positions: dict[Node, int] = {}

    def _add(self, node: Node) -> int:
        if node not in self._positions:
            self._positions[node] = len(self.nodes)
            self.nodes.append(node)
        return self._positions[node]

    def number(self, value: float) -> int:
        return self._add(Node("number", number=value + 0.0))  # -0.0 equals 0.0, so keep one of them

    def name(self, name: str) -> int:
        return self._add(Node("name", name=name))

    def literal(self, position: int) -> float | None:
        node = self.nodes[position]
        return node.number if node.kind == "number" else None

    def apply(self, kind: str, *args: int) -> int:
        literals = [self.literal(i) for i in args]
        if None not in literals:
            with np.errstate(all="ignore"):
                return self.number(float(OPERATIONS[kind].numpy(*literals)))
        if kind == "^" and (exponent := literals[1]) is not None:
            if exponent == 0.5:
                return self.apply("sqrt", args[0])
            if exponent.is_integer() and abs(exponent) <= _LARGEST_EXPANDED_POWER:
                return self._whole_power(args[0], int(exponent))
        return self._add(Node(kind, args))

    def _whole_power(self, base: int, exponent: int) -> int:
        """Repeated squaring, which vectorises where a call of pow does not."""
        if exponent < 0:
            return self.apply("/", self.number(1.0), self._whole_power(base, -exponent))
        if exponent < 2:
            return base if exponent else self.number(1.0)
        even = self.apply("square", self._whole_power(base, exponent // 2))
        return self.apply("*", even, base) if exponent % 2 else even

    def copy(self, node: Node, positions: list[int]) -> int:
        """Add a node of another tree, whose earlier nodes stand at `positions` here."""
        return self.apply(node.kind, *(positions[i] for i in node.args)) if node.args else self._add(node)

    def formula(self, root: int) -> Formula:
        return branch(self.nodes, root)


def branch(nodes: list[Node] | tuple[Node, ...], root: int) -> Formula:
    """The formula made of `root` and the nodes that it needs."""
    needed = {root}
    for i in range(root, -1, -1):
        if i in needed:
            needed.update(nodes[i].args)
    moved = {old: new for new, old in enumerate(sorted(needed))}
    return Formula(tuple(nodes[i]._replace(args=tuple(moved[j] for j in nodes[i].args)) for i in moved))


def with_reciprocals(formula: Formula, variables: Collection[str]) -> Formula:
    """The formula with a product in place of each division by something that has none of the `variables`."""
    tree = Builder()
    placed: list[int] = []
    varies: list[bool] = []
    for node in formula.nodes:
        varies.append(node.name in variables or any(varies[i] for i in node.args))
        if node.kind == "/" and varies[node.args[0]] and not varies[node.args[1]]:
            dividend, divisor = (placed[i] for i in node.args)
            placed.append(tree.apply("*", dividend, tree.apply("/", tree.number(1.0), divisor)))
        else:
            placed.append(tree.copy(node, placed))
    return tree.formula(placed[-1])


def with_offset(formula: Formula, name: str, offset: str) -> Formula:
    """The formula with `name + offset` in place of `name`."""
    tree = Builder()
    placed: list[int] = []
    for node in formula.nodes:
        position = tree.copy(node, placed)
        placed.append(tree.apply("+", position, tree.name(offset)) if node.name == name else position)
    return tree.formula(placed[-1])


def named(name: str) -> Formula:
    return Formula((Node("name", name=name),))


def constant(value: float) -> Formula:
    return Formula((Node("number", number=value),))
