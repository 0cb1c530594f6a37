"""Small studies, and ways to look at their results."""

import numpy as np

import gpuagg
from gpuagg.model.curves import Curves
from gpuagg.model.function import Function
from gpuagg.model.parser import parse

HERDS = [[0.1, 0.2, 5], [0.6, 0.7, 8], [0.8, 0.9, 7]]


def study(flux="-(1 - v)^2", diffusion="0.1 * max(u - 10, 0)", *, initial=None, dx=0.01, domain=None, **rest):
    """Example 1 on a coarse grid, with changes. Keys of [time] and whole other tables are given by name."""
    time = {"end": 0.1, "save": 3} | {key: rest.pop(key) for key in ("end", "save", "mu", "condition") if key in rest}
    return {
        "model": {"flux": flux, "diffusion": diffusion},
        "initial": initial or {"blocks": HERDS},
        "grid": {"dx": dx} | ({"domain": domain} if domain else {}),
        "time": time,
        **rest,
    }


def walled(*args, domain=(0, 1), **changes):
    source = study(*args, domain=list(domain), **changes)
    source["grid"]["boundary"] = "walls"
    return source


EVERY_OPERATION = study(
    "min(v, k) - max(v, 1.5) + abs(v - 0.3) / (1 + v) + sqrt(1 + v) * exp(-v) + log(2 + v) + sin(3 * v) * cos(v)"
    " + tanh(v - 1) + where(v <= 1, (1 - v)^n, (v - 1)^2.5) + (v > 0.5) * (v - 0.5) * (v != 7) + 2^-v + (1 + v)^-2"
    " + (tan(v / 2) + atan(v) + sinh(v) - cosh(v) + erf(v - 1) + log10(1 + v) + sign(v - 1) * pow(v - 1, 2)) / 9",
    "0.01 * u^k + 0.05 * log(1 + exp(u - 10))",
    parameters={"k": 1.2, "n": 3},
)


STAIRCASE = study(diffusion="0.002 * (u + sin(5 * u) / 5)", dx=0.0002, end=0.5, save=2)


def thresholds(uc=(6, 10, 14), a0=(0.05, 0.1), **changes):
    return study("v * (C0 - v)", "a0 * max(u - uc, 0)", sweep={"grid": {"uc": uc, "a0": a0}}, **changes)


def solve(*args, **changes):
    """On the NumPy backend, which needs no compiling."""
    return gpuagg.run(study(*args, **changes), backend="numpy")


def dx_of(result):
    return result.attrs["study"]["grid"]["dx"]


def nodes(result):
    x = result["x"].to_numpy()
    return np.append(x, x[-1] + dx_of(result)) - dx_of(result) / 2


def primitive(result):
    """v (member, time, node)."""
    return np.pad(np.cumsum(result["u"].to_numpy(), axis=-1), ((0, 0), (0, 0), (1, 0))) * dx_of(result)


def curves(text, variable="v", **parameters):
    values = {name: np.atleast_1d(value).astype(float) for name, value in parameters.items()}
    return Curves.bind(Function.of(parse(text), variable), values, max(map(len, values.values()), default=1))
