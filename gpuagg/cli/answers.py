"""`gpuagg sensitivity` and `gpuagg fit`: a table with a row for each parameter, on the screen and in files."""

import time
from collections.abc import Sequence
from pathlib import Path

import xarray as xr

from gpuagg.cli.messages import Exit, count, shown_afterwards
from gpuagg.errors import GpuaggError, warn
from gpuagg.plot.files import require_figure_name, save, save_panels
from gpuagg.printing import say
from gpuagg.progress import duration
from gpuagg.store.export import require_table_name, write_table
from gpuagg.study.source import parse_overrides

_INDICES = ("first", "first_low", "first_high", "total", "total_low", "total_high")
_FITTED = ("best", "low", "high")


def report_sensitivity(store: str, of: str, when: float | None, table: Path | None, figure: Path | None) -> None:
    from gpuagg.api.sensitivity import output_of, sensitivity
    from gpuagg.store.arranging import by_member, nearest_time
    from gpuagg.store.reader import open_unchunked

    _require_names(table, figure)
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


def report_fit(
    source: str,
    observations: str,
    scale: float,
    table: Path | None,
    figure: Path | None,
    backend: str,
    workers: int | None,
    scheduler: str | None,
    overrides: list[str],
) -> Exit:
    from gpuagg.api.fit import fit_study, study_to_fit
    from gpuagg.ensemble.executors.cluster import connect

    start = time.monotonic()
    _require_names(table, figure)
    study = study_to_fit(source, parse_overrides(overrides))
    with connect(scheduler) as client:
        found = fit_study(study, observations, scale, backend, workers, client, True, say)
    facts = found.attrs
    rejected = f", of which {facts['rejected']:,} failed," * bool(facts["rejected"])
    tried = f"{count(facts['candidates'], 'candidate')}{rejected} in {count(facts['generations'], 'generation')}"
    say(f"Tried {tried}, with up to {facts['particles']:,} particles, in {duration(time.monotonic() - start)}.")

    noise = f" The errors have a size of about {facts['sigma']:.3g}." if "sigma" in facts else ""
    heading = f"The best fit to {count(found.sizes['observation'], 'observation')}, with 95% limits.{noise}"
    with shown_afterwards(f"{heading}\n{_in_rows(found, _FITTED, '.5g')}", table, figure):
        _write_table(found, _FITTED, table)
        if figure:
            from gpuagg.plot.fit import fit

            save_panels(figure, lambda panels: fit(found, panels))
    return Exit.DONE if facts["converged"] else Exit.SOME_FAILED


def _require_names(table: Path | None, figure: Path | None) -> None:
    if table:
        require_table_name(table)
    if figure:
        require_figure_name(figure)


def _in_rows(found: xr.Dataset, columns: Sequence[str], style: str) -> str:
    """The table as text, with numbers in this `style`."""
    names = found["parameter"].to_numpy().tolist()
    width = max(map(len, ["parameter", *names]))
    lines = [f"{'parameter':{width}}" + "".join(f"{column:>12}" for column in columns)]
    for i, name in enumerate(names):
        lines.append(f"{name:{width}}" + "".join(f"{float(found[column][i]):12{style}}" for column in columns))
    return "\n".join(lines)


def _write_table(found: xr.Dataset, columns: Sequence[str], table: Path | None) -> None:
    if table:
        names = found["parameter"].to_numpy().astype(object)
        write_table(table, {"parameter": names} | {column: found[column].to_numpy() for column in columns})
