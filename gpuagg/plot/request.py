"""What a figure is asked to show, checked."""

from collections.abc import Sequence
from typing import NamedTuple

import xarray as xr

from gpuagg.arrays import evenly
from gpuagg.errors import GpuaggError, one_of
from gpuagg.plot.history import History, Member, history_of, position_of
from gpuagg.store.arranging import as_ensemble, nearest_time
from gpuagg.store.layout import summaries_of
from gpuagg.study.output import VARIABLES


class Request(NamedTuple):
    """What a figure shows. `member` and `time` are positions in the `result`."""

    result: xr.Dataset
    member: int
    time: int | None
    variable: str
    diagnostic: str | None
    parameters: Sequence[str]
    steady: bool

    def history(self, most_times: int) -> History:
        return history_of(self.result, self.member, evenly(self.result.sizes["time"], most_times))


def checked(
    result: xr.Dataset,
    *,
    member: Member | None,
    time: float | None,
    variable: str,
    diagnostic: str | None,
    parameters: Sequence[str],
    steady: bool,
) -> Request:
    """The request for the arguments of `gpuagg.draw`. Raises `GpuaggError` for any that do not suit the result."""
    result = as_ensemble(result)
    parameters = [parameters] if isinstance(parameters, str) else list(dict.fromkeys(parameters))
    if len(parameters) > 2:
        raise GpuaggError("a figure shows one or two parameters.")
    return Request(
        result,
        position_of(result, member),
        None if time is None else nearest_time(result, time),
        one_of("variable", variable, ("u", "v")),
        diagnostic and _stored(result, diagnostic),
        [one_of("swept parameter", name, result.attrs["swept"]) for name in parameters],
        steady,
    )


def diagnostics_in(result: xr.Dataset) -> list[str]:
    """The result's variables that can colour a map, with the usual one first."""
    return sorted((name for name in summaries_of(result.attrs["study"]) if name in result), key=lambda n: n != "peak")


def _stored(result: xr.Dataset, diagnostic: str) -> str:
    if diagnostic in summaries_of({"output": {"variables": VARIABLES}}) and diagnostic not in result.variables:
        raise GpuaggError(
            f"this result has no {diagnostic}, only {', '.join(diagnostics_in(result))}. "
            "To get it, add it to output.variables and run the study again."
        )
    return one_of("diagnostic", diagnostic, diagnostics_in(result))
