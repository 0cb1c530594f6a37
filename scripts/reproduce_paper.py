"""The counterparts of the figures and tables of Betancourt, Bürger and Karlsen, and the approach to steady groups.

The printed errors are from the three tables of that paper, "A strongly degenerate parabolic aggregation equation".
"""

import argparse
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

import gpuagg
from gpuagg.plot.files import save

GRIDS = (0.02, 0.01, 0.005, 0.004, 0.002, 0.001)
REFERENCE, TIMES, MU = 0.0002, (0.1, 0.25), 0.1
TOLERANCE = 0.005

# For each grid: e_v at the two times, then e_u.
PRINTED = {
    1: [
        (0.239, 0.317, 0.915, 0.695),
        (0.133, 0.146, 0.513, 0.442),
        (0.061, 0.069, 0.246, 0.200),
        (0.048, 0.054, 0.181, 0.164),
        (0.021, 0.024, 0.082, 0.073),
        (0.008, 0.009, 0.036, 0.032),
    ],
    3: [
        (0.167, 0.330, 0.329, 0.297),
        (0.083, 0.166, 0.185, 0.161),
        (0.039, 0.079, 0.105, 0.086),
        (0.031, 0.062, 0.089, 0.064),
        (0.014, 0.028, 0.043, 0.034),
        (0.006, 0.010, 0.021, 0.016),
    ],
    4: [
        (0.361, 0.381, 1.420, 1.244),
        (0.189, 0.201, 0.892, 0.709),
        (0.095, 0.101, 0.509, 0.356),
        (0.080, 0.080, 0.398, 0.262),
        (0.042, 0.040, 0.216, 0.145),
        (0.019, 0.020, 0.104, 0.072),
    ],
}
MATCHED = (1, 3)

# The paper's figure, its example, and what it shows. Figure 2 compares grids.
FIGURES = [
    ("1-v", 1, "waterfall", "v"),
    ("1-u", 1, "waterfall", "u"),
    ("3", 2, "waterfall", "u"),
    ("4", 3, "waterfall", "u"),
    ("5", 4, "waterfall", "u"),
    ("6", 4, "trajectories", "v"),
    ("7", 5, "waterfall", "u"),
    ("8", 6, "waterfall", "u"),
]


def errors(example: int, grids: Sequence[float] = GRIDS) -> np.ndarray:
    """In the layout of `PRINTED`."""
    found = gpuagg.converge(gpuagg.Study(f"example{example}", {"time.mu": MU}), grids, REFERENCE, TIMES)
    return np.hstack([found["error_v"][:, 0], found["error_u"][:, 0]])


def table(example: int, found: np.ndarray) -> str:
    lines = [
        f"Example {example}: largest difference {np.abs(found - PRINTED[example]).max():.4f}\n",
        "| dx | e_v, t = 0.1 | e_v, t = 0.25 | e_u, t = 0.1 | e_u, t = 0.25 |",
        "| --- " * 5 + "|",
    ]
    for dx, ours, theirs in zip(GRIDS, found, PRINTED[example], strict=True):
        lines.append(
            f"| {dx:g} | " + " | ".join(f"{a:.3f} ({b:.3f})" for a, b in zip(ours, theirs, strict=True)) + " |"
        )
    return "\n".join(lines) + "\n"


def distance_to_steady(result: xr.Dataset) -> np.ndarray:
    """In L1 at each time, to the one steady group with the same centre of mass."""
    study, run = result.attrs["study"], result.isel(member=0)
    (group,) = gpuagg.steady_groups(**study["model"], mass=round(float(run["mass"][0]), 12))
    dx, x = study["grid"]["dx"], run["x"].to_numpy() - float(run["centre"][0])
    return np.abs(run["u"].to_numpy() - (group.v(x + dx / 2) - group.v(x - dx / 2)) / dx).sum(axis=1) * dx


def draw_grids(variable: str, axes: Any) -> None:
    for dx in (0.02, 0.01, 0.005, 0.001):
        run = gpuagg.run(gpuagg.Study("example1", {"grid.dx": dx, "time.mu": MU, "time.save": [0.25]}))
        x = run["x"] + (dx / 2 if variable == "v" else 0)
        axes.plot(
            x, run[variable][0, 0], ".-" if dx > 0.001 else "k-", linewidth=0.8, markersize=3, label=f"$Δx$ = {dx}"
        )
    axes.set(xlim=(0.4, 0.75), xlabel="position $x$", ylabel=f"${variable}$ at $t$ = 0.25")
    axes.legend(frameon=False)


def draw_approach(axes: Any) -> None:
    times, grids = np.linspace(0, 1.5, 61), (0.004, 0.001)
    print("L1 distance to the steady group\n\n| example | dx | t = 0 | 0.25 | 0.5 | 1 | 1.5 |\n" + "| --- " * 7 + "|")
    for example in (1, 2, 3):
        for dx, style in zip(grids, ("--", "-"), strict=True):
            study = gpuagg.Study(f"example{example}", {"grid.dx": dx, "time.end": times[-1], "time.save": times})
            distance = distance_to_steady(gpuagg.run(study))
            axes.semilogy(times, distance, style, color=f"C{example - 1}", label=f"Example {example}, $Δx$ = {dx}")
            print(f"| {example} | {dx} | " + " | ".join(f"{d:.3f}" for d in distance[[0, 10, 20, 40, 60]]) + " |")
    axes.set(xlabel="time $t$", ylabel="$L^1$ distance to the exact steady group", xlim=times[[0, -1]])
    axes.legend(frameon=False)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("-o", "--out", type=Path, default=Path("paper"), help="the folder for the figures")
    folder = parser.parse_args().out
    found = {example: errors(example) for example in PRINTED}
    print("Ours, with the printed value in brackets.\n", *(table(*entry) for entry in found.items()), sep="\n")
    results = {example: gpuagg.run(f"example{example}") for example in range(1, 7)}
    for name, example, kind, variable in FIGURES:
        draw = partial(gpuagg.draw, results[example], kind, variable=variable)
        save(folder / f"figure-{name}.png", draw, "3d" if kind == "waterfall" else None)
    for variable in "vu":
        save(folder / f"figure-2-{variable}.png", partial(draw_grids, variable))
    save(folder / "steady.png", draw_approach)
    if missed := [example for example in MATCHED if not np.abs(found[example] - PRINTED[example]).max() <= TOLERANCE]:
        raise SystemExit(f"The tables of Examples {missed} differ from the paper's by more than {TOLERANCE}.")


if __name__ == "__main__":
    main()
