"""`[output]`: which variables a result has."""

import re
from collections.abc import Collection

from gpuagg.diagnostics.catalogue import DIAGNOSTICS
from gpuagg.errors import did_you_mean

# Those that `output.variables` may name, and those that it has by default.
VARIABLES = ("u", *DIAGNOSTICS)
DEFAULT_VARIABLES = ("u", *(name for name, diagnostic in DIAGNOSTICS.items() if diagnostic.default))

ALWAYS_KEPT = ("status", "dt", "steps")

# Only a study with a tolerance has any of these: those that `of_accuracy` gives. It always keeps them.
OF_ACCURACY = ("error_estimate", "particles_used", "cells_used")

# The names that every result may use for itself. Others are taken only by the key that asks for them.
STORE_NAMES = frozenset({"v", "x", "time", "member", "group", *DEFAULT_VARIABLES, *ALWAYS_KEPT})

# An integral's name is that of a folder in the store, on any system.
_LONGEST_NAME = 60
_DEVICE_OF_WINDOWS = re.compile(r"con|prn|aux|nul|(com|lpt)[0-9]", re.IGNORECASE)

# The result of `sensitivity` has this dimension.
_PARAMETER = "parameter"


def of_accuracy(scheme: str) -> tuple[str, str]:
    return "error_estimate", "cells_used" if scheme == "finite_volume" else "particles_used"


def checked_variables(value: object, integrals: Collection[str]) -> list[str]:
    """The names in the order of `VARIABLES`, so that two studies which ask for the same are equal.

    The study's `integrals` may be among them, but are stored in any case.
    """
    names = re.findall(r"[^,\s\[\]]+", value) if isinstance(value, str) else value
    if not isinstance(names, list | set | frozenset):
        raise ValueError(f'must be a list of names, such as ["peak", "groups"], not {value!r:.60}')
    for name in names:
        if name not in (*VARIABLES, *ALWAYS_KEPT, *OF_ACCURACY, *integrals):
            choices = [*VARIABLES, *integrals]
            hint = " v is worked out from u." if name == "v" else did_you_mean(str(name), choices)
            raise ValueError(f"unknown variable {name!r:.60}; choose from {', '.join(choices)}.{hint}")
    return [name for name in VARIABLES if name in names and name not in integrals]


def check_names_of_integrals(names: Collection[str]) -> None:
    """Raise `ValueError` for a name that a variable of the store cannot have."""
    taken = {name.casefold(): name for name in (*STORE_NAMES, *OF_ACCURACY, _PARAMETER)}
    for name in names:
        if not name.isidentifier() or name.startswith("__") or len(name) > _LONGEST_NAME:
            raise ValueError(
                f"{name!r:.70} cannot be an integral's name. Use up to {_LONGEST_NAME} letters, digits and "
                "underscores, and begin with a letter"
            )
        if _DEVICE_OF_WINDOWS.fullmatch(name):
            raise ValueError(f"an integral cannot be named '{name}', since no folder on Windows can. Rename it")
        if name.casefold() in taken:
            raise ValueError(
                f"an integral cannot be named '{name}': a result already uses the name '{taken[name.casefold()]}'. "
                "Rename it"
            )
        taken[name.casefold()] = name
