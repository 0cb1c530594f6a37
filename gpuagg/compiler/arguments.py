"""A loop's arguments as compiled code takes them: tuples as their fields, and arrays followed by their shapes."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import cast, get_type_hints

from gpuagg.compiler.target import DOUBLE, INT, Array, Refused, Target
from gpuagg.loops import Specialised

_NUMBERS = {int: INT, float: DOUBLE}


def declare_arguments(loop: Specialised, target: Target, precision: str) -> list[object]:
    """Declare the target's arguments from the function's annotations, and return what each parameter stands for."""

    def declare(annotation: object) -> object:
        if isinstance(annotation, type) and annotation in _NUMBERS:
            return target.argument(_NUMBERS[annotation], is_address=False)
        if isinstance(annotation, type) and issubclass(annotation, tuple):
            fields = get_type_hints(annotation, include_extras=True).values()
            return cast(Callable[..., object], annotation)(*map(declare, fields))
        if not hasattr(annotation, "__metadata__"):
            raise Refused(f"an argument is an int, a float, an array of loops.py or a named tuple, not {annotation}")
        kind, dimensions = annotation.__metadata__
        address = target.argument(precision if kind == "real" else kind, is_address=True)
        shape = tuple(replace(target.argument(INT, is_address=False), least=0) for _ in range(dimensions))
        return Array(address, shape, (address,))

    annotations = get_type_hints(loop.function, include_extras=True)
    code = loop.function.__code__
    parameters = code.co_varnames[: code.co_argcount - len(loop.constants)]
    return [*(declare(annotations.get(name)) for name in parameters), *loop.constants]


def flattened(arguments: Sequence[object]) -> Iterator[object]:
    """The values for the arguments that `declare_arguments` has declared."""
    for argument in arguments:
        if isinstance(argument, tuple):
            yield from flattened(argument)
        else:
            yield argument
            yield from getattr(argument, "shape", ())
