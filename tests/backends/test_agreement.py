import numpy as np
import pytest
from hypothesis import given, settings

import gpuagg
from gpuagg.backends.cpu.nodes import CpuNodes
from gpuagg.backends.numpy.nodes import NumpyNodes
from gpuagg.marching.pacing import CallLength
from gpuagg.model.operations import FUNCTIONS
from tests.support.paper import EXAMPLES, u_scheme
from tests.support.random_models import random_models
from tests.support.studies import EVERY_OPERATION, nodes, study, thresholds

pytestmark = pytest.mark.usefixtures("without_spot_check")


def distance(source):
    numpy, cpu = (gpuagg.run(source, backend=backend) for backend in ("numpy", "cpu"))
    assert (numpy["status"] == 1).all()
    assert (cpu["status"] == 1).all()
    assert (numpy["steps"] == cpu["steps"]).all()
    return np.abs(numpy["u"].to_numpy() - cpu["u"].to_numpy()).max()


@pytest.mark.parametrize("dx", [0.01, pytest.param(0.001, marks=pytest.mark.slow)])
@pytest.mark.parametrize("name", EXAMPLES)
def test_both_backends_and_the_papers_u_scheme_agree(name, dx):
    numpy, cpu = (gpuagg.run(gpuagg.Study(name, {"grid.dx": dx}), backend=b) for b in ("numpy", "cpu"))
    paper = u_scheme(EXAMPLES[name], nodes(numpy), dx, np.linspace(0, 0.5, 51))
    numpy, cpu = numpy["u"].to_numpy()[0], cpu["u"].to_numpy()[0]
    distances = [float(np.abs(a - b).max()) for a, b in ((numpy, cpu), (numpy, paper), (cpu, paper))]
    print(name, dx, "numpy-cpu, numpy-paper, cpu-paper:", *(f"{d:.1e}" for d in distances))
    assert np.max(distances) < 1e-9


@settings(max_examples=20)
@given(random_models)
def test_the_backends_agree_on_random_models(model):
    assert distance(model.study(end=0.05)) < 1e-9


def test_the_backends_agree_on_a_formula_with_every_operation():
    assert all(name in EVERY_OPERATION["model"]["flux"] for name in FUNCTIONS)
    assert distance(EVERY_OPERATION) < 1e-9


@pytest.mark.parametrize("flux", ["abs(3 * v - 1.5) / 3", "-abs(3 * v - 1.5) / 3"])
def test_a_long_gap_at_a_kink_of_the_flux_does_not_amplify_round_off(flux):
    blocks = [[0.1, 0.2, 5], [0.6, 0.7, 8], [0.8, 0.9, 7]]
    assert distance(study(flux, "0.02 * abs(u - 10) + 0.02 * u", initial={"blocks": blocks}, dx=0.004, end=1)) < 1e-9


def test_many_extrema_in_one_cell_are_split_exactly():
    assert distance(study("0.05 * sin(w * v)", parameters={"w": 150}, dx=0.02)) < 1e-9


@pytest.mark.parametrize("backend", ["numpy", "cpu"])
def test_the_numbers_do_not_depend_on_how_the_steps_are_cut_into_calls_and_legs(backend, monkeypatch):
    source = thresholds(end=0.4, save=31)
    whole = gpuagg.run(source, backend=backend)
    monkeypatch.setattr(CallLength, "next_steps", lambda _, left: np.minimum(left, 7))
    monkeypatch.setattr("gpuagg.schemes.stepping._VALUES_A_BLOCK", 1)
    assert gpuagg.run(source, backend=backend).identical(whole)


@pytest.mark.parametrize("damage", [np.nan, np.inf, -0.01])
@pytest.mark.parametrize(("name", "stepper"), [("numpy", NumpyNodes), ("cpu", CpuNodes)])
def test_a_breakdown_is_never_reported_as_done(name, stepper, damage, monkeypatch):
    observe = stepper.observe

    def damaging(self, *leg):
        self.snapshots[1, 0, self.snapshots.shape[2] // 3] += damage
        observe(self, *leg)

    monkeypatch.setattr(stepper, "observe", damaging)
    with pytest.warns(gpuagg.GpuaggWarning, match="negative or not a number"):
        result = gpuagg.run(thresholds(uc=[10], domain=[0, 1]), backend=name, workers=1)
    assert result["status"].to_numpy().tolist() == [1, 3]
    assert result["u"][1, 1:].isnull().all()
