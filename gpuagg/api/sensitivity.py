"""`gpuagg.sensitivity`."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import xarray as xr

from gpuagg.analysis.design import MOST_MISSING, Design
from gpuagg.analysis.sobol import Indices, rests_on_few, sufficient_base
from gpuagg.api.solver_noise import varies_by_error_alone
from gpuagg.arrays import Floats, Mask
from gpuagg.diagnostics.catalogue import DIAGNOSTICS
from gpuagg.diagnostics.definition import Quantity
from gpuagg.errors import GpuaggError, one_of, warn
from gpuagg.status import Status
from gpuagg.store import reader
from gpuagg.store.arranging import by_member
from gpuagg.store.location import Location
from gpuagg.study.output import VARIABLES

_VALUES_AT_ONCE = 2**23

# An output varies if its range is above this share of its size.
_ROUND_OFF = {"float64": 1e-9, "float32": 1e-5}

# These may be 0 but for round-off, and their size is that of the window.
_PLACES = [name for name, diagnostic in DIAGNOSTICS.items() if diagnostic.quantity is Quantity.PLACE]


def sensitivity(store: Location | xr.Dataset, of: str | xr.DataArray) -> xr.Dataset:
    """Which parameters matter: the Sobol indices of an output, from a Saltelli sample or a full grid.

    Args:
        store: A store, or a result of `run` or `open`.
        of: A variable's name, such as "peak", or any array along `member`, such as `ds.peak.max("time")`.

    Returns:
        `first`, the share of the variance that a parameter explains alone, and `total`, with interactions; and their
        95% limits `first_low`, `first_high`, `total_low` and `total_high`. They are along `parameter` and any other
        dimension of `of`. Where the output lacks many values, or varies only by the solver's error, they are NaN, with
        a `GpuaggWarning`. Another says so if a few members carry the variance, and names a `base` that would do.

    Raises:
        GpuaggError: For another design, or if no index can be given.
    """
    result = by_member(store if isinstance(store, xr.Dataset) else reader.open_unchunked(store))
    design, output = _design(result), output_of(result, of)
    usable, dimensions = _usable_members(result, design), output.dims[1:]
    start, end = result.attrs["study"]["grid"]["domain"]
    least_size = max(abs(start), abs(end)) if output.name in _PLACES else 0.0
    round_off = _ROUND_OFF["float32" if output.dtype == np.float32 else result.attrs["study"]["solver"]["precision"]]

    indices, facts = [], []
    for values in _in_parts(output):
        rows = design.arranged(np.where(usable[:, None] & np.isfinite(values), values, np.nan))
        facts.append(
            [np.fmin.reduce(rows), np.fmax.reduce(rows), design.missing_share(rows), design.carrying_share(rows)]
        )
        indices.append(design.indices(rows))
    lowest, highest, missing, carrying = np.hstack(facts)
    size, spread = np.maximum(-lowest, highest), highest - lowest
    varies = spread > round_off * np.maximum(size, least_size)
    is_error = varies_by_error_alone(result, usable, output, np.where(varies, spread, 0.0), size)
    has_estimate = np.isfinite(np.concatenate([part.total[0] for part in indices]))
    given = _judge(output, _Columns(missing, carrying, varies, is_error, has_estimate), design)

    shape = design.parameters, *output.shape[1:]
    data = {
        name: (("parameter", *dimensions), np.where(given, np.hstack(parts), np.nan).reshape(shape))
        for name, parts in zip(Indices._fields, zip(*indices, strict=True), strict=True)
    }
    others = {name: array.variable for name, array in output.coords.items() if "member" not in array.dims}
    attributes = {"of": str(output.name), "design": "grid" if design.shape else "saltelli"}
    return xr.Dataset(data, others | {"parameter": result.attrs["swept"]}, attributes)


def output_of(result: xr.Dataset, of: str | xr.DataArray) -> xr.DataArray:
    """The array that `of` stands for, with the result's members along its first dimension."""
    if isinstance(of, str):
        if of in VARIABLES and of not in result.variables:
            raise GpuaggError(
                f"this result has no {of}. To get it, add it to output.variables and run the study again."
            )
        of = result[one_of("variable", of, [*map(str, result.data_vars), *result.attrs["swept"]])]
    if not isinstance(of, xr.DataArray) or "member" not in {*of.dims, *of.coords} or of.dtype.kind not in "biuf":
        raise GpuaggError("of must be a variable's name, or a DataArray of numbers along the dimension member.")
    name = of.name or "the output"
    if "member" not in of.dims:
        of = by_member(of.to_dataset(name="the output").assign_attrs(result.attrs))["the output"]
    if "parameter" in of.dims or not of.size:
        raise GpuaggError("of must have values, and no dimension named parameter.")
    if not np.array_equal(np.sort(of["member"]), np.sort(result["member"])) and (
        "member" in of.coords or of.sizes["member"] != result.sizes["member"]
    ):
        raise GpuaggError(
            f"of has other members than the result: {of.sizes['member']:,} for {result.sizes['member']:,}."
        )
    if "member" in of.coords and not np.array_equal(of["member"], result["member"]):
        of = of.sel(member=result["member"].data)
    for swept in set(result.attrs["swept"]) & set(of.coords):
        if not np.allclose(of[swept], result[swept], rtol=1e-12, atol=0):
            raise GpuaggError(f"of comes from another result: its members have other values of {swept}.")
    return of.transpose("member", ...).rename(name)


def _design(result: xr.Dataset) -> Design:
    swept, sample = result.attrs["swept"], result.attrs["study"].get("sweep", {}).get("sample", {})
    if sample.get("method") == "saltelli":
        return Design.of_saltelli(result["member"].to_numpy(), len(swept), sample["base"])
    return Design.of_grid([result[name].to_numpy() for name in swept])


def _usable_members(result: xr.Dataset, design: Design) -> Mask:
    """The members whose status makes them usable. What is derived from a failed one may look like a value."""
    status = result["status"].to_numpy() if "status" in result else np.full(result.sizes["member"], Status.DONE)
    usable, members = np.isin(status, (Status.DONE, Status.INACCURATE)), len(status)
    if inaccurate := np.count_nonzero(status == Status.INACCURATE):
        warn(f"{inaccurate:,} of {members:,} members have not reached the tolerance, and count with their best result.")
    pending = np.count_nonzero(status == Status.PENDING)
    if failed := np.count_nonzero(~usable) - pending:
        fault = f"{failed:,} of {members:,} members have failed"
        advice = "gpuagg info shows why; narrow the ranges, or mend the study."
    if pending:
        fault, advice = f"{pending:,} of {members:,} members are pending", "Finish the run first."
    if pending or failed:
        if design.missing_share(design.arranged(np.where(usable, 0.0, np.nan)[:, None]))[0] > MOST_MISSING:
            raise GpuaggError(f"{fault}, and indices without them would be biased. {advice}")
        warn(f"{fault}. {advice}")
    return usable


def _in_parts(output: xr.DataArray) -> Iterator[Floats]:
    """The output's values as (members, columns), a few columns at a time."""
    variable = output.variable if output.ndim > 1 else output.variable.set_dims(("member", "any"))
    step = max(_VALUES_AT_ONCE * variable.shape[1] // variable.size, 1)
    for first in range(0, variable.shape[1], step):
        with reader.reading():
            yield variable[:, first : first + step].to_numpy().astype(float).reshape(len(variable), -1)


class _Columns(NamedTuple):
    """What is known of each column of an output.

    `missing` is the share of the blocks that lack a value, and `carrying` that of the members that carry the variance.
    A column that `varies` beyond round-off may do so by the solver's error alone, or too rarely for an estimate.
    """

    missing: Floats
    carrying: Floats
    varies: Mask
    is_error: Mask
    has_estimate: Mask


def _judge(output: xr.DataArray, columns: _Columns, design: Design) -> Mask:
    """The columns that get indices. It says why the others do not, and which are doubtful."""
    name, missing = output.name, columns.missing
    lacking = missing > MOST_MISSING
    constant, is_error = ~lacking & ~columns.varies, ~lacking & columns.is_error
    varying = ~(lacking | constant | is_error)
    given = varying & columns.has_estimate
    remarks = []
    if lacking.any():
        share = "some members" if design.shape else f"members in {missing[lacking].max():.0%} of the design's blocks"
        remarks.append(
            f"{name} is missing for {share}{_where(output, lacking)}, and indices without them would be biased. "
            "Fill the gaps as your question suggests, with .fillna(), or take .notnull() as the output."
        )
    if constant.any():
        remarks.append(f"{name} does not vary{_where(output, constant)}, so it has no indices.")
    if is_error.any():
        remarks.append(
            f"{name} does not vary beyond the solver's error{_where(output, is_error)}, so it has no indices."
        )
    if (rare := varying & rests_on_few(columns.carrying, design.base)).any():
        least = float(columns.carrying[rare].min())
        remarks.append(
            f"a few members carry the variance of {name}{_where(output, rare)}: "
            f"about {max(round(least * design.rows), 1):,} of {design.rows:,}. "
            f"So its indices are rough. Run the study with sweep.sample.base = {sufficient_base(least)}."
        )
    if not given.any():
        raise GpuaggError(" ".join(remarks))
    if (share := missing[given].max()) > 0:
        remarks.append(
            f"{name} is missing for members in {100 * share:.2g}% of the design's blocks, which are left out. "
            "That may bias the indices beyond their limits."
        )
    for remark in remarks:
        warn(remark)
    return given


def _where(output: xr.DataArray, chosen: Mask) -> str:
    if chosen.all():
        return ""
    position = np.unravel_index(np.argmax(chosen), output.shape[1:])
    first = ", ".join(f"{name} = {output[name].data[i]}" for name, i in zip(output.dims[1:], position, strict=True))
    return f" at {first}" + f" and at {chosen.sum() - 1:,} more" * bool(chosen.sum() > 1)
