"""Formulas as CUDA source. Only numbers and rows of the table of operations reach it, and no text of a user's."""

from collections.abc import Sequence
from functools import cache
from importlib.resources import files

from gpuagg.model.function import ARGUMENT
from gpuagg.model.operations import OPERATIONS
from gpuagg.model.tree import Formula, Node


@cache
def read_source(name: str, package: str = __package__) -> str:
    """The text of a .cu file that comes with this package."""
    return files(package).joinpath(name).read_text(encoding="utf-8")


def joined(lines: Sequence[str]) -> str:
    """The lines as one module. CuPy saves it in the locale's encoding, so comments lose what is not ASCII."""
    return "\n".join([*lines, ""]).encode("ascii", "replace").decode()


def expression_of(node: Node, arguments: Sequence[str]) -> str:
    """The operation of one node, applied to the variables with these names. It needs arithmetic.cu."""
    return OPERATIONS[node.kind].cuda.format(*arguments)


def function_of(name: str, formula: Formula) -> list[str]:
    """The lines of a function of one `real` argument, and of an array `c` of constants."""
    lines = [f"INLINE real {name}(real {ARGUMENT}, const real* c) {{"]
    for i, node in enumerate(formula.nodes):
        if node.args:
            expression = expression_of(node, [f"t{argument}" for argument in node.args])
        else:
            expression = node.name or repr(float(node.number))
        lines.append(f"    const real t{i} = {expression};")
    return [*lines, f"    return t{len(formula.nodes) - 1};", "}"]
