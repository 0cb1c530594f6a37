"""`[output]`: which variables a result has."""

import re

from gpuagg.errors import did_you_mean

VARIABLES = (
    *("u", "mass", "centre", "peak", "width", "groups", "total_variation"),
    *("group_mass", "group_place", "group_speed", "settling_time"),
)
ALWAYS_KEPT = ("status", "dt", "steps")

# Only a study with a tolerance has these, and always keeps them.
OF_ACCURACY = ("error_estimate", "particles_used")


def checked_variables(value: object) -> list[str]:
    """In the order of `VARIABLES`, so that two studies which ask for the same are equal."""
    names = re.findall(r"[^,\s\[\]]+", value) if isinstance(value, str) else value
    if not isinstance(names, list | set | frozenset):
        raise ValueError(f'must be a list of names, such as ["peak", "groups"], not {value!r:.60}')
    for name in names:
        if name not in (*VARIABLES, *ALWAYS_KEPT, *OF_ACCURACY):
            hint = " v is worked out from u." if name == "v" else did_you_mean(str(name), VARIABLES)
            raise ValueError(f"unknown variable {name!r:.60}; choose from {', '.join(VARIABLES)}.{hint}")
    return [name for name in VARIABLES if name in names]
