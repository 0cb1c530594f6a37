"""`gpuagg sensitivity` and `gpuagg fit`: a table with a row for each parameter, on the screen and in files."""

import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import xarray as xr

from gpuagg.cli.messages import Exit, count, shown_afterwards
from gpuagg.errors import GpuaggError, warn
from gpuagg.plot.files import require_figure_name, save, save_panels
from gpuagg.printing import say
from gpuagg.progress import duration
from gpuagg.store.export import require_table_name, write_table
from gpuagg.study.checked import CheckedStudy

if TYPE_CHECKING:
    from gpuagg.api.running import Means

_INDICES = ("first", "first_low", "first_high", "total", "total_low", "total_high")
_FITTED = ("best", "low", "high")

# The width of a column of numbers.
_COLUMN = 12


@dataclass(frozen=True)
class Files:
    """The files that a command is asked to write. Their names are checked before any work is done."""

    table: Path | None
    figure: Path | None

    def __post_init__(self) -> None:
        if self.table:
            require_table_name(self.table)
        if self.figure:
            require_figure_name(self.figure)


def report_sensitivity(store: str, of: str, when: float | None, files: Files) -> None:
    from gpuagg.api.sensitivity import output_of, sensitivity
    from gpuagg.store.arranging import by_member, nearest_time
    from gpuagg.store.reader import open_unchunked

    table, figure = files.table, files.figure
    result = by_member(open_unchunked(store))
    output = output_of(result, of)
    if others := set(output.dims) - {"member", "time"}:
        raise GpuaggError(f"{of} has a value for each {others.pop()}. For such a variable, use gpuagg.sensitivity.")
    if "time" not in output.dims and when is not None:
        warn(f"--time has no effect, because {of} has one value a member.")
    at_one_time = output.isel(time=-1 if when is None else nearest_time(result, when), missing_dims="ignore")
    over_time = figure and when is None and output.sizes.get("time", 1) > 1
    found = sensitivity(result, output if over_time else at_one_time)
    shown = found.isel(time=-1, missing_dims="ignore")

    moment = f" at t = {float(shown['time']):g}" if "time" in shown.coords else ""
    limits = "which are exact for the grid's values" if found.attrs["design"] == "grid" else "with 95% limits"
    heading = f"Sobol indices of {of}{moment}, {limits}."
    with shown_afterwards(f"{heading}\n{_in_rows(shown, _INDICES, '.3f')}", table, figure):
        _write_table(shown, _INDICES, table)
        if figure:
            from gpuagg.plot.indices import indices

            save(figure, lambda axes: indices(found, axes))


def report_fit(study: CheckedStudy, observations: str, scale: float, means: "Means", files: Files) -> Exit:
    from gpuagg.api.fit import fit_study

    start, table, figure = time.monotonic(), files.table, files.figure
    found, open_side = fit_study(study, observations, scale, means, progress=True, announce=say)
    facts = found.attrs
    rejected = f", of which {facts['rejected']:,} failed," * bool(facts["rejected"])
    tried = f"{count(facts['candidates'], 'candidate')}{rejected} in {count(facts['generations'], 'generation')}"
    unit = "particles" if "particles" in facts else "cells"
    say(f"Tried {tried}, with up to {facts[unit]:,} {unit}, in {duration(time.monotonic() - start)}.")

    with shown_afterwards(_fit_in_words(found, open_side), table, figure):
        _write_table(found, _FITTED, table)
        if figure:
            from gpuagg.plot.fit import fit

            save_panels(figure, lambda panels: fit(found, panels))
    return Exit.DONE if facts["converged"] else Exit.SOME_FAILED


def _fit_in_words(found: xr.Dataset, open_side: Mapping[str, str]) -> str:
    """The table of a fit, in which a parameter that the data bound on one side only is shown as that bound."""
    facts, fitted = found.attrs, count(found.sizes["observation"], "observation")
    if "experiment" in found.coords:
        fitted += f" of {count(len(set(found['experiment'].to_numpy())), 'experiment')}"
    header, *rows = _in_rows(found, _FITTED, ".5g").split("\n")
    for i, name in enumerate(found["parameter"].to_numpy().tolist()):
        if name in open_side:
            low, high = float(found["low"][i]), float(found["high"][i])
            bound = f"< {high:.5g}" if open_side[name] == "low" else f"> {low:.5g}"
            rows[i] = f"{name:{len(header) - _COLUMN * len(_FITTED)}}{bound:>{_COLUMN}}  (bounded on one side only)"
    summary = f"The log-likelihood is {facts['log_likelihood']:.2f}, and the AIC {facts['aic']:.2f}."
    if "sigma" in facts:
        summary += f" The errors have a size of about {facts['sigma']:.3g}."
    if "dispersion" in facts:
        summary += f" The dispersion, variance over mean, is about {facts['dispersion']:.3g}."
    return "\n".join([f"The best fit to {fitted}, with 95% credible intervals. {summary}", header, *rows])


def _in_rows(found: xr.Dataset, columns: Sequence[str], style: str) -> str:
    """The table as text, with numbers in this `style`."""
    names = found["parameter"].to_numpy().tolist()
    width = max(map(len, ["parameter", *names]))
    lines = [f"{'parameter':{width}}" + "".join(f"{column:>{_COLUMN}}" for column in columns)]
    for i, name in enumerate(names):
        lines.append(f"{name:{width}}" + "".join(f"{float(found[column][i]):{_COLUMN}{style}}" for column in columns))
    return "\n".join(lines)


def _write_table(found: xr.Dataset, columns: Sequence[str], table: Path | None) -> None:
    if table:
        names = found["parameter"].to_numpy().astype(object)
        write_table(table, {"parameter": names} | {column: found[column].to_numpy() for column in columns})
