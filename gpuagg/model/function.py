"""Formulas as functions of their variables, with the parameters turned into data."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cache, cached_property
from typing import cast

import numpy as np

from gpuagg.arrays import Floats
from gpuagg.model.operations import OPERATIONS
from gpuagg.model.parser import parse
from gpuagg.model.tree import Builder, Formula, branch

ARGUMENT = "s"


def slot(index: int) -> str:
    """The name under which a `Function` reads one of its constants."""
    return f"c[{index}]"


@dataclass(frozen=True)
class Function:
    """`value` and `slope` are formulas in `ARGUMENT` and the slots, so no name of the user's reaches a kernel.

    Each branch that has parameters but not the variable is one of `constants`, worked out once a member.
    """

    variable: str
    value: Formula
    slope: Formula
    constants: tuple[Formula, ...]
    as_written: Formula = field(compare=False, repr=False)

    @classmethod
    def of(cls, formula: Formula, variable: str) -> "Function":
        value, constants = _hoist(formula, {variable: ARGUMENT})
        return cls(variable, value, _differentiate(value), constants, formula)

    @property
    def is_linear(self) -> bool:
        return ARGUMENT not in self.slope.names

    def for_loops(self, formula: Formula) -> "LoopFormula":
        """The `value` or the `slope`, for a compiled loop to call."""
        nodes = (node._replace(name=f"{ARGUMENT}0") if node.name == ARGUMENT else node for node in formula.nodes)
        return LoopFormula(Formula(tuple(nodes)), self.constants, 1)


@dataclass(frozen=True)
class LoopFormula:
    """A formula that a compiled loop can call, with an array of the values of its `constants` and `arity` numbers."""

    value: Formula
    constants: tuple[Formula, ...]
    arity: int

    @classmethod
    def of(cls, formula: Formula, variables: Sequence[str]) -> "LoopFormula":
        """The formula as a function of these variables, in this order."""
        value, constants = _hoist(formula, {name: f"{ARGUMENT}{i}" for i, name in enumerate(variables)})
        return cls(value, constants, len(variables))

    @cached_property
    def names(self) -> list[str]:
        """The names under which `value` reads the constants, and then the variables."""
        return [*map(slot, range(len(self.constants))), *(f"{ARGUMENT}{i}" for i in range(self.arity))]

    def __call__(self, constants: Floats, *variables: float) -> float:
        numbers = [np.asarray(each, constants.dtype) for each in (*constants[: len(self.constants)], *variables)]
        return cast(float, self.value.evaluate(dict(zip(self.names, numbers, strict=True)), constants.dtype)[()])


def _hoist(formula: Formula, variables: Mapping[str, str]) -> tuple[Formula, tuple[Formula, ...]]:
    """The formula with its `variables` renamed, and with a slot in place of each branch that has only parameters.

    These branches are returned too, in the order of their slots.
    """
    tree = Builder()
    varying: dict[int, int] = {}
    slots: dict[int, int] = {}

    def place(i: int) -> int:
        if i in varying:
            return varying[i]
        if formula.nodes[i].kind == "number":
            return tree.number(formula.nodes[i].number)
        return tree.name(slot(slots.setdefault(i, len(slots))))

    for i, node in enumerate(formula.nodes):
        if node.name in variables:
            varying[i] = tree.name(variables[node.name])
        elif any(j in varying for j in node.args):
            varying[i] = tree.apply(node.kind, *map(place, node.args))
    value = tree.formula(place(len(formula.nodes) - 1))
    return value, tuple(branch(formula.nodes, i) for i in slots)


@cache
def _rule(kind: str) -> Formula:
    return parse(OPERATIONS[kind].slope)


def _differentiate(formula: Formula) -> Formula:
    tree = Builder()
    values: list[int] = []
    slopes: list[int] = []
    for node in formula.nodes:
        values.append(tree.copy(node, values))
        if not node.args:
            slopes.append(tree.number(float(node.name == ARGUMENT)))
            continue
        known = {name: values[i] for name, i in zip("abc", node.args, strict=False)}
        known |= {"d" + name: slopes[i] for name, i in zip("abc", node.args, strict=False)}
        slopes.append(_substitute(tree, _rule(node.kind), known))
    return tree.formula(slopes[-1])


def _substitute(tree: Builder, rule: Formula, known: dict[str, int]) -> int:
    placed: list[int] = []
    for node in rule.nodes:
        args = [placed[i] for i in node.args]
        literals = [tree.literal(i) for i in args]
        if node.kind == "name":
            placed.append(known[node.name])
        elif node.kind == "*" and 0.0 in literals:
            placed.append(tree.number(0.0))
        elif node.kind == "*" and 1.0 in literals:
            placed.append(args[1 - literals.index(1.0)])
        elif node.kind == "+" and 0.0 in literals:
            placed.append(args[1 - literals.index(0.0)])
        else:
            placed.append(tree.copy(node._replace(kind="chain") if node.kind == "*" else node, placed))
    return placed[-1]
