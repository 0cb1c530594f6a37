"""The names of one call of a function, and the paths that lead through it.

A name that the function assigns in one place stands for its value directly, be that a constant, an array or a tuple.
Any other name gets a variable. A name can be read only where every path has assigned it.
"""

import ast
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, cast

from gpuagg.compiler.target import Array, Number, Refused, Value, describe, is_number
from gpuagg.compiler.writer import Writer, shared_type


@dataclass(frozen=True)
class _Variable:
    address: Value


class Path(NamedTuple):
    """A path that waits at its `label`, with the names that it has `assigned` and the `result` that it brings."""

    label: object
    assigned: frozenset[str]
    result: object = None


def assignments_in(nodes: Iterable[ast.AST]) -> Counter[str]:
    """The number of places at which each name is assigned."""
    counts: Counter[str] = Counter()
    for node in (inner for outer in nodes for inner in ast.walk(outer)):
        if isinstance(node, ast.arg):
            counts[node.arg] += 1
        elif isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
            counts[node.id] += 1
    return counts


class Scope:
    """`is_reachable` is false after a jump, until the next label. Nothing may be written there."""

    def __init__(self, writer: Writer, definition: ast.FunctionDef) -> None:
        self._writer = writer
        self._target = writer.target
        self._assignments = assignments_in([definition.args, *definition.body])
        self._meanings: dict[str, object] = {}
        self.assigned: frozenset[str] = frozenset()
        self.is_reachable = True

        # The counters of the loops under way, where their bodies leave them alone. More is known of them this way.
        self.counters: dict[str, Value] = {}

    def is_local(self, name: str) -> bool:
        return name in self._assignments

    def read(self, name: str) -> object:
        if name not in self.assigned:
            raise Refused(f"'{name}' may have no value here. Assign it before the branch or the loop")
        if name in self.counters:
            return self.counters[name]
        return self._load(self._meanings[name])

    def pass_in(self, name: str, value: object) -> None:
        """Give a parameter its value. If an array's name is assigned again, that later line is the one to refuse."""
        if isinstance(value, Array):
            self.assigned |= {name}
            self._meanings[name] = value
        else:
            self.assign(name, value)

    def assign(self, name: str, value: object) -> None:
        if name == "_":
            return
        self.assigned |= {name}
        if self._assignments[name] == 1:
            self._meanings[name] = value
            return
        if name not in self._meanings:
            self._meanings[name] = self._variables_for([value])
        self._store(self._meanings[name], value)

    def leave(self, result: object = None) -> Path:
        """End the current path for now, until it is joined."""
        path = Path(self._target.label(), self.assigned, result)
        self.jump(path.label)
        return path

    def jump(self, label: object) -> None:
        self._target.jump(label)
        self.is_reachable = False

    def fork(self, condition: Value) -> tuple[Path, Path]:
        """End the current path in two: one where the condition holds, and one where it does not."""
        if_true = Path(self._target.label(), self.assigned)
        if_false = Path(self._target.label(), self.assigned)
        self._target.branch(condition, if_true.label, if_false.label)
        self.is_reachable = False
        return if_true, if_false

    def resume(self, path: Path) -> None:
        self._target.place(path.label)
        self.assigned = path.assigned
        self.is_reachable = True

    def join(self, paths: Sequence[Path]) -> object:
        """Go on where these paths meet. Returns the result of whichever was taken."""
        if not paths:
            return None
        if len(paths) == 1:
            self.resume(paths[0])
            return paths[0].result
        results = [path.result for path in paths]
        has_result = any(result is not None for result in results)
        variables = self._variables_for(results) if has_result else None
        meeting = Path(self._target.label(), frozenset.intersection(*(path.assigned for path in paths)))
        for path in paths:
            self.resume(path)
            if has_result:
                self._store(variables, path.result)
            self.jump(meeting.label)
        self.resume(meeting)
        return self._load(variables)

    def either(self, condition: Number, if_true: Callable[[], object], if_false: Callable[[], object]) -> object:
        """Write two branches, and return the result of the one that is taken. A constant picks its branch now."""
        if not isinstance(condition, Value):
            return if_true() if condition else if_false()
        ends = []
        for path, write in zip(self.fork(condition), (if_true, if_false), strict=True):
            self.resume(path)
            result = write()
            if self.is_reachable:
                ends.append(self.leave(result))
        return self.join(ends)

    def _variables_for(self, values: Sequence[object]) -> object:
        """A variable that can hold any of these numbers, or a tuple of variables for tuples."""
        first = values[0]
        if isinstance(first, tuple) and all(_same_kind_of_tuple(first, value) for value in values):
            columns = zip(*cast(Sequence[tuple[object, ...]], values), strict=True)
            return _tuple_like(first, map(self._variables_for, columns))
        for value in values:
            if not is_number(value):
                raise Refused(
                    f"{describe(value)} cannot be assigned twice, or differ between branches. Only numbers can"
                )
        return _Variable(self._target.variable(shared_type(*values)))

    def _store(self, variables: object, value: object) -> None:
        if isinstance(variables, _Variable):
            kind = variables.address.type
            if shared_type(variables.address, value) != kind:
                raise Refused(f"a variable of type {kind} cannot become {describe(value)}")
            self._target.store(variables.address, self._writer.as_type(kind, cast(Number, value)))
        elif isinstance(variables, tuple) and _same_kind_of_tuple(variables, value):
            for variable, item in zip(variables, cast(tuple[object, ...], value), strict=True):
                self._store(variable, item)
        else:
            raise Refused(f"a name that holds {describe(variables)} cannot be assigned {describe(value)} here")

    def _load(self, meaning: object) -> object:
        if isinstance(meaning, _Variable):
            return self._target.load(meaning.address)
        if isinstance(meaning, tuple) and _has_variables(meaning):
            return _tuple_like(meaning, map(self._load, meaning))
        return meaning


def _has_variables(meaning: object) -> bool:
    return isinstance(meaning, _Variable) or (isinstance(meaning, tuple) and any(map(_has_variables, meaning)))


def _same_kind_of_tuple(model: tuple[object, ...], other: object) -> bool:
    return isinstance(other, tuple) and type(other) is type(model) and len(other) == len(model)


def _tuple_like(model: tuple[object, ...], items: Iterable[object]) -> tuple[object, ...]:
    """A tuple of these items, which is a named one if the model is."""
    return getattr(model, "_make", tuple)(items)
