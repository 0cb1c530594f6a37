"""Studies with attraction, drift, growth or a ring."""

import numpy as np

from tests.support.studies import dx_of


def wider(domain=(-3, 3), boundary="open", *, dx=0.05, end=1, save=3, blocks=((-1, 1, 1),), **tables):
    """Formulas of [model], `noise` and `seed`, and whole other tables are given by name."""
    model = {key: tables.pop(key) for key in ("flux", "diffusion", "attraction", "drift", "growth") if key in tables}
    noise = {key: tables.pop(key) for key in ("noise", "seed") if key in tables}
    return {
        "model": {"diffusion": "0"} | model,
        "initial": tables.pop("initial", {"blocks": blocks}) | noise,
        "grid": {"dx": dx, "domain": list(domain), "boundary": boundary},
        "time": {"end": end, "save": save},
        **tables,
    }


def every_term(boundary="periodic", **changes):
    """One model with a parameter for each term, so that many tests share its compiled code."""
    parameters = {"k": 0.6, "R": 0.7, "D": 0.1, "uc": 0.5, "b": 0.3, "r": 0.5} | changes.pop("parameters", {})
    formulas = {
        "diffusion": "D * max(u - uc, 0)",
        "attraction": "k * exp(-distance / R)",
        "drift": "b * (x < 0.33) * cos(time)",
        "growth": "r * u * ((x > -0.42) - u / 3)",
    }
    return wider(boundary=boundary, parameters=parameters, **formulas, **changes)


def error(result, primitive):
    """The L1 error over the mass at the last time, against the exact v(x) there."""
    x, dx = result["x"].to_numpy(), dx_of(result)
    exact = (primitive(x + dx / 2) - primitive(x - dx / 2)) / dx
    return np.abs(result["u"].to_numpy()[0, -1] - exact).sum() / exact.sum()
