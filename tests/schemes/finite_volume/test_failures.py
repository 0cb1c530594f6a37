"""Models that go wrong, and keys that do not go together."""

import numpy as np
import pytest

import gpuagg
from gpuagg import GpuaggError, GpuaggWarning
from gpuagg.schemes import ladder
from gpuagg.status import Status
from tests.support.wider import wider


@pytest.mark.parametrize(
    ("model", "values", "status", "message"),
    [
        ({"attraction": "0.1 / distance^p"}, [0.5, 1], "BAD_ATTRACTION", "cannot be integrated at distance = 0"),
        ({"attraction": "0.1 / (distance + p)"}, [1, -1], "BAD_ATTRACTION", "has a pole .* at distance = 1"),
        ({"drift": "0.1 / (x - p)"}, [9, 2.013], "BAD_DRIFT", "has a pole .* at x = 2.013"),
        ({"drift": "sqrt(p - time) / 9"}, [2, 0.5], "BAD_DRIFT", "not a finite number at t = 0.[45]"),
        ({"drift": "p"}, [0.5, 5], "MASS_AT_EDGE", "mass reached the right edge .* at t = 0.[23]"),
        ({"growth": "p * u^2"}, [0.5, 2], "BLOW_UP", r"the growth blows up: .* at t = 0\.5"),
        ({"growth": "-p * (abs(x) < 1)"}, [0.3, 2], "BAD_GROWTH", r"takes from an empty cell at x = .*, t = 0\.[45]"),
        ({"growth": "u * log(p - x)"}, [4, 2], "BAD_GROWTH", "the growth g is not a finite number at t = 0"),
        ({"growth": "u", "diffusion": "u * (2 * p - u) / 1e4"}, [9, 2], "BAD_DIFFUSION", "decreasing from u = 2"),
    ],
)
def test_a_member_fails_alone_with_its_cause(model, values, status, message):
    with pytest.warns(GpuaggWarning, match=f"(?s)1 of 2 members failed.*{message}"):
        result = gpuagg.run(wider(**{"diffusion": "u^2 / 100"} | model, sweep={"grid": {"p": values}}))
    assert result["status"].values.tolist() == [Status.DONE, Status[status]]
    assert np.isfinite(result["u"][0]).all()


COLLAPSING = wider(end=3, diffusion="D * u", attraction="1", drift="0.1", sweep={"grid": {"D": [0.1, 1e-7]}})


@pytest.mark.filterwarnings("ignore:the diffusion A is bounded")
def test_mass_that_collapses_into_a_cell_is_warned_of_or_inaccurate(monkeypatch):
    with pytest.warns(GpuaggWarning, match="too coarse: member 1 "):
        gpuagg.run(COLLAPSING)
    monkeypatch.setattr(ladder, "_MOST_WORK", 1e7)
    with pytest.warns(GpuaggWarning, match="member 1 .* collapses into spikes"):
        result = gpuagg.run(COLLAPSING | {"solver": {"tolerance": 0.02}})
    assert result["status"].values.tolist() == [Status.DONE, Status.INACCURATE]
    assert result["error_estimate"][1] > 0.5


def test_a_density_may_come_close_to_a_pole_of_the_diffusion(monkeypatch):
    """At rest, A(u) = k v (C0 - v). So the peak is 3 (1 - exp(-1 / D)), which no step can follow for a small D."""
    monkeypatch.setattr("gpuagg.limits.STEPS", 10**8)
    source = wider(boundary="walls", end=3, diffusion="-D * log(1 - u / 3)", attraction="1")
    with pytest.warns(GpuaggWarning, match="(?s)1 of 2 members failed.*(too short|has a pole)"):
        result = gpuagg.run(source | {"sweep": {"grid": {"D": [0.2, 0.05]}}})
    assert result["peak"][0, -1] == pytest.approx(3 * (1 - np.exp(-5)), abs=0.002)


def test_a_blow_up_stays_one_under_a_tolerance():
    with pytest.warns(GpuaggWarning, match="blows up"):
        result = gpuagg.run(
            wider(diffusion="u^2 / 100", growth="p * u^2", parameters={"p": 2}, solver={"tolerance": 0.01})
        )
    assert result["status"] == Status.BLOW_UP


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"grid.domain": None}, "model.drift needs a window: give grid.domain"),
        ({"solver.scheme": "eo"}, 'model.drift needs solver.scheme = "finite_volume"'),
        ({"solver": {"scheme": "lagrangian"}}, "solves only the paper's equation"),
        ({"model.flux": "v * (C0 - v)", "model.growth": "u"}, "cannot use C0 with model.growth.*model.attraction"),
        ({"model.flux": "v^2", "grid.boundary": "periodic"}, "must be linear.*model.attraction"),
        ({"grid.boundary": "periodic", "grid.domain": [0, 3]}, "50% of the initial mass lies outside the ends of the"),
        ({"grid.boundary": "periodic", "grid.domain": [-3, 3.01]}, "ends of a ring stand on nodes"),
        ({"grid.boundary": "ring"}, 'A ring is "periodic"'),
        ({"model.drift": "u"}, "model.drift cannot use 'u'; it may use x, time"),
        ({"model.drift": "sin(t)"}, "For the time, write time"),
        ({"model.attraction": "exp(-r)"}, "Its variable is distance"),
        ({"model.attraction": "time"}, "model.attraction cannot use 'time'"),
        ({"model.attraction": "distance", "parameters.distance": 1}, "cannot be named 'distance'"),
        ({"model.attraction": "1 / distance^2"}, "cannot be integrated"),
        ({"initial.noise": 1.5}, "initial.noise must be from 0 to 1"),
        ({"model.drift": "cells_used", "sweep.grid.cells_used": [1], "solver.tolerance": 0.1}, "cannot be named"),
    ],
)
def test_a_bad_study_is_refused(changes, message):
    with pytest.raises(GpuaggError, match=message):
        gpuagg.run(gpuagg.Study(wider(drift="1"), changes))


def test_the_new_words_are_still_names_for_parameters_of_the_papers_equation():
    names = ["distance", "cells_used", "noise", "seed", "growth"]
    source = wider(diffusion=f"u * {' * '.join(names)}", sweep={"grid": {name: [0.5] for name in names}})
    assert gpuagg.run(source | {"solver": {"tolerance": 0.1}})["cells_used"] == 0.5
