"""`gpuagg converge`: the table on the screen, and its files."""

import re

import numpy as np
import xarray as xr

from gpuagg.analysis.errors import rates
from gpuagg.api.converge import Comparison, compare_grids
from gpuagg.api.running import Means
from gpuagg.cli.answers import Files
from gpuagg.cli.messages import Exit, shown_afterwards
from gpuagg.errors import GpuaggError
from gpuagg.plot.files import save
from gpuagg.printing import say
from gpuagg.store.export import write_table
from gpuagg.study.checked import CheckedStudy


def numbers(option: str, given: list[str] | None) -> list[float] | None:
    try:
        return [float(word) for text in given for word in re.findall(r"[^,\s]+", text)] if given else None
    except ValueError:
        raise GpuaggError(f"{option} takes numbers with commas between them, not {' '.join(given or ())!r}.") from None


def converge_study(study: CheckedStudy, asked: Comparison, means: Means, files: Files) -> Exit:
    errors, table, figure = compare_grids(study, asked, means, say), files.table, files.figure
    with shown_afterwards(_text(errors), table, figure):
        if table:
            rows = errors.transpose("member", "time", "dx")
            names = "member", *errors.attrs["swept"], "time", "dx", *map(str, errors)
            write_table(table, {name: rows[name].broadcast_like(rows["error_u"]).to_numpy().ravel() for name in names})
        if figure:
            from gpuagg.plot.convergence import convergence

            save(figure, lambda axes: convergence(errors, axes))
    return Exit.SOME_FAILED if errors["error_u"].isnull().any() else Exit.DONE


def _text(errors: xr.Dataset) -> str:
    members, sizes = errors.sizes["member"], errors["dx"].to_numpy()
    worst = f"; the largest of {members:,} members" * (members > 1)
    lines = [f"Errors against dx = {errors.attrs['reference']:g}{worst}."]
    lines.append(f"{'time':>8}{'dx':>10}{'u, L1':>12}{'rate':>7}{'v, max':>12}{'rate':>7}")
    for i, time in enumerate(errors["time"].to_numpy()):
        largest = np.stack([np.fmax.reduce(errors[f"error_{name}"].to_numpy()[..., i], axis=1) for name in "uv"], 1)
        for size, row, orders in zip(sizes, largest, rates(largest, sizes), strict=True):
            cells = (f"{e:12.4g}{'' if np.isnan(r) else f'{r:.2f}':>7}" for e, r in zip(row, orders, strict=True))
            lines.append(f"{time:8g}{size:10g}{''.join(cells)}".rstrip())
    return "\n".join(lines)
