"""`gpuagg.history`."""

from collections.abc import Iterable, Iterator, Set
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from gpuagg.api.running import solve_again
from gpuagg.arrays import Integers
from gpuagg.diagnostics.catalogue import DIAGNOSTICS
from gpuagg.diagnostics.definition import Quantity
from gpuagg.errors import GpuaggError, warn
from gpuagg.status import Status
from gpuagg.store import reader
from gpuagg.store.arranging import by_member
from gpuagg.store.dataset import with_primitive
from gpuagg.store.layout import POINT_COORDINATES, integrals_of, predates_tails, results_of
from gpuagg.store.location import Location
from gpuagg.study.checked import check_again
from gpuagg.study.output import DEFAULT_VARIABLES

# The share of its largest value by which a diagnostic may differ. Backends and processors differ by far less.
_ROUND_OFF = {"float64": 1e-6, "float32": 1e-3}


def history(store: Location | xr.Dataset, members: int | Iterable[int]) -> xr.Dataset:
    """Load some members in full: `u`, `v`, all diagnostics and the study's integrals.

    What the study's `output.variables` left out is solved again on this machine's CPU, from the store alone. A
    `GpuaggWarning` says so if the result disagrees with what was stored. Members that are pending stay so.

    Args:
        store: A store, or a result of `run` or `open`.
        members: A member's number, or several.
    """
    result = by_member(store) if isinstance(store, xr.Dataset) else reader.open_unchunked(store)
    chosen = result.isel(member=_positions(result, members))
    with reader.reading():
        chosen = chosen.drop_vars("v", errors="ignore").compute()
    wanted = {*_whole_output(chosen)["variables"], *integrals_of(chosen.attrs["study"])}
    whole = chosen if wanted <= {*chosen, *chosen.attrs["swept"]} else _completed(chosen)
    return with_primitive(whole).compute()


def _positions(result: xr.Dataset, members: int | Iterable[int]) -> Integers:
    given = np.asarray(list(members) if isinstance(members, Set | Iterator) else members).ravel()
    if not len(given) or given.dtype.kind not in "iu":
        raise GpuaggError(f"members must be a member's number or a list of them, not {members!r:.60}.")
    numbers = result["member"].to_numpy()
    order = np.argsort(numbers, kind="stable")
    positions = order[np.minimum(np.searchsorted(numbers, given, sorter=order), len(order) - 1)]
    if len(absent := given[numbers[positions] != given]):
        raise GpuaggError(f"there is no member {absent[0]}; there are members {numbers.min()} to {numbers.max()}.")
    return positions


def _completed(stored: xr.Dataset) -> xr.Dataset:
    keys, backend = study_of_members(stored), stored.attrs["backend"]
    solved = solve_again(check_again(keys, Path()), backend).assign_coords(member=stored["member"].variable)
    study = {key: table for key, table in stored.attrs["study"].items() if key != "output"}
    study |= {key: table for key, table in solved.attrs["study"].items() if key == "output"}
    solved.attrs = stored.attrs | {"study": study}
    solved = solved.assign_coords({name: stored[name].variable for name in POINT_COORDINATES if name in stored.coords})
    pending = stored["status"].data == Status.PENDING if "status" in stored else np.zeros(stored.sizes["member"], bool)
    _compare(stored.isel(member=~pending), solved.isel(member=~pending), _ROUND_OFF[keys["solver"]["precision"]])
    for values in solved.values():
        values.data[pending] = np.nan if values.dtype.kind == "f" else 0
    return solved


def study_of_members(stored: xr.Dataset) -> dict[str, Any]:
    """The keys of a study that has just these members, needs no file, and keeps everything."""
    keys = {name: table for name, table in stored.attrs["study"].items() if name != "sweep"}
    keys["output"] = _whole_output(stored)
    if swept := stored.attrs["swept"]:
        keys["sweep"] = {"table": {name: stored[name].to_numpy() for name in swept}}
    if isinstance(points := stored.attrs.get("initial_points"), str):
        if not set(POINT_COORDINATES) <= set(stored.coords):
            raise GpuaggError("this result cannot be solved again without its coordinates initial.x and initial.u.")
        points = {name: stored[f"initial.{name}"].to_numpy() for name in ("x", "u")}
    if points and "fit" in keys:
        points = _blocks_of_census(points["x"], points["u"], keys["fit"]["scale"])
    noise = {name: value for name, value in keys["initial"].items() if name in ("noise", "seed")}
    return keys | {"initial": points | noise} if points else keys


def _blocks_of_census(x: list[float], u: list[float], scale: str | float) -> dict[str, Any]:
    """An [initial] table for a census, whose points are the corners of its blocks, in individuals."""
    corners = zip(x[::2], x[1::2], u[::2], strict=True)
    return {"blocks": [[start, end, f"{individuals!r} / ({scale})"] for start, end, individuals in corners]}


def _whole_output(stored: xr.Dataset) -> dict[str, Any]:
    """An [output] table with the default variables, and with all that this result's study has added to them."""
    study = stored.attrs["study"]
    named = study.get("output", {}).get("variables", ())
    return {"variables": [*DEFAULT_VARIABLES, *named], "integrals": integrals_of(study)}


def _may_be_round_off(name: str) -> bool:
    """Whether a variable may be 0 but for round-off, as a place, a speed or an integral may."""
    return name not in DIAGNOSTICS or DIAGNOSTICS[name].quantity in (Quantity.PLACE, Quantity.SPEED)


def _compare(stored: xr.Dataset, solved: xr.Dataset, round_off: float) -> None:
    """Warn of the first variable in which the members that were solved again disagree with the stored ones."""
    if "time" in stored.coords:
        solved = solved.sel(time=stored["time"].data)
    outdated = ("group_speed", "settling_time") if predates_tails(stored.attrs) else ()
    diagnostics = [name for name in results_of(solved.attrs["study"]) if name in DIAGNOSTICS]
    for name in ("status", *diagnostics, *integrals_of(solved.attrs["study"]), "steps"):
        if name in outdated or name not in stored.data_vars or stored[name].shape != solved[name].shape:
            continue
        theirs, ours = (values[name].transpose(*solved[name].dims).to_numpy() for values in (stored, solved))
        scale = 1.0 if _may_be_round_off(name) else 0.0
        allowed = round_off * np.fmax.reduce(np.abs(theirs), axis=None, initial=scale)
        if len(differing := np.argwhere(~np.isclose(ours, theirs, rtol=0, atol=allowed, equal_nan=True))):
            where = tuple(differing[0])
            warn(
                f"member {stored['member'].data[where[0]]} was solved again, and disagrees with the store: "
                f"its {name} is {ours[where]:.8g}, against {theirs[where]:.8g}. "
                f"The store was written by gpuagg {stored.attrs['software']['gpuagg']} with {stored.attrs['backend']}."
            )
            return
