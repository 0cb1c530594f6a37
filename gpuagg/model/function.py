"""A formula as a function of one variable, with its slope, and with its parameters turned into data."""

from dataclasses import dataclass
from functools import cache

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

    @classmethod
    def of(cls, formula: Formula, variable: str) -> "Function":
        value, constants = _hoist(formula, variable)
        return cls(variable, value, _differentiate(value), constants)


def _hoist(formula: Formula, variable: str) -> tuple[Formula, tuple[Formula, ...]]:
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
        if node.name == variable:
            varying[i] = tree.name(ARGUMENT)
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
