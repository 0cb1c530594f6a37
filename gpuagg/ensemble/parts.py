"""The share of a study's members that one job of an array solves."""

import re

from gpuagg.errors import GpuaggError


def members_of_part(text: str, members: int) -> range:
    """The members of the part K/N: the K-th of N runs of consecutive members, whose sizes differ by one at most."""
    given = re.fullmatch(r"\s*([0-9]{1,9})\s*/\s*([0-9]{1,9})\s*", text)
    number, parts = map(int, given.groups()) if given else (0, 0)
    if not 1 <= number <= parts:
        raise GpuaggError(f"--part takes K/N with K from 1 to N, such as 3/10, not {text!r}.")
    if parts > members:
        raise GpuaggError(f"--part {text} asks for more parts than the study has members: {members:,}.")
    return range((number - 1) * members // parts, number * members // parts)
