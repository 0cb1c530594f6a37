"""What defines a diagnostic, and the decorators with which `catalogue.py` does so."""

import inspect
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from enum import Enum, auto
from typing import NamedTuple, TypeVar, cast

from gpuagg.arrays import Floats
from gpuagg.diagnostics.borders import BorderFlux
from gpuagg.diagnostics.groups import MOST_GROUPS

Function = TypeVar("Function", bound=Callable[..., object])

# Arrays by the name of their measure. Each has the members first.
Measured = Mapping[str, Floats]


class Quantity(Enum):
    """What a diagnostic's numbers are. That tells how large their round-off and their solver's error may be."""

    PLACE = auto()
    LENGTH = auto()
    SPEED = auto()
    AMOUNT = auto()  # of mass or density, whose error goes with its size
    COUNT = auto()
    OTHER = auto()


class History(NamedTuple):
    """Some of the saved `times`, with the first and the last. `samples` has a measure at each, in float32."""

    times: Floats
    samples: Mapping[str, list[Floats]]
    last: Measured


class Measure(NamedTuple):
    """`size` numbers that a compiled loop works out from one profile.

    The `function` takes the `Profile`, and then the `Groups` if it `uses_groups`. It returns a single number, or else
    takes an array to fill. A profile without any mass has the value `if_empty`.
    """

    name: str
    function: Callable[..., float]
    size: int
    uses_groups: bool
    if_empty: float


@dataclass(frozen=True)
class Diagnostic:
    """A variable of the store, which has the `dimensions` after `member`.

    It is a measure itself, or else it is derived from the measures that it `needs`: at each time, or from the history,
    which then has samples of those that are `sampled`. A `default` one is stored unless a study chooses others.
    """

    name: str
    meaning: str
    definition: str
    dimensions: tuple[str, ...]
    quantity: Quantity
    default: bool
    needs: tuple[str, ...]
    at_each_time: Callable[[Measured, BorderFlux | None], Floats] | None = None
    from_history: Callable[[History, BorderFlux | None], Floats] | None = None
    sampled: tuple[str, ...] = ()

    @property
    def is_measured(self) -> bool:
        return not (self.at_each_time or self.from_history)


class Catalogue:
    """All definitions. A decorator registers a function under its name, with its docstring as the manual's text."""

    def __init__(self) -> None:
        self.measures: dict[str, Measure] = {}
        self.diagnostics: dict[str, Diagnostic] = {}

    def measure(self, size: int = 1, if_empty: float = 0.0) -> Callable[[Function], Function]:
        """Register a measure that only serves other diagnostics, or the march."""

        def register(function: Function) -> Function:
            uses_groups = "groups" in inspect.signature(function).parameters
            self.measures[function.__name__] = Measure(
                function.__name__, cast(Callable[..., float], function), size, uses_groups, if_empty
            )
            return function

        return register

    def diagnostic(
        self,
        meaning: str,
        quantity: Quantity = Quantity.OTHER,
        *,
        of_each_group: bool = False,
        needs: tuple[str, ...] = (),
        sampled: tuple[str, ...] = (),
        default: bool = False,
    ) -> Callable[[Function], Function]:
        """Register a diagnostic.

        Args:
            meaning: The variable's `long_name` in a store.
            quantity: What its numbers are.
            of_each_group: Whether it has a number for each of the first `MOST_GROUPS` groups.
            needs: The measures from which NumPy derives it. Without any, the function is a `Measure`.
            sampled: Those of them whose `History` it takes. It then has one number for a member's whole run.
            default: Leave this out. A new default would be missing from every store that exists.
        """

        def register(function: Function) -> Function:
            name, derive = function.__name__, cast(Callable[..., Floats], function)
            if not needs:
                adds_up = quantity in (Quantity.AMOUNT, Quantity.COUNT, Quantity.OTHER) and not of_each_group
                self.measure(MOST_GROUPS if of_each_group else 1, 0.0 if adds_up else math.nan)(function)
            self.diagnostics[name] = Diagnostic(
                name=name,
                meaning=meaning,
                definition=" ".join((function.__doc__ or meaning).split()),
                dimensions=(*["time"] * (not sampled), *["group"] * of_each_group),
                quantity=quantity,
                default=default,
                needs=needs or (name,),
                at_each_time=derive if needs and not sampled else None,
                from_history=derive if sampled else None,
                sampled=sampled,
            )
            return function

        return register
