import numpy as np
import pytest
from hypothesis import given, settings

import gpuagg
from tests.support.paper import EXAMPLES
from tests.support.precision import share_of_the_discretisation_error
from tests.support.random_models import random_models
from tests.support.studies import primitive, study

SINGLE = {"precision": "float32"}


@pytest.mark.parametrize(
    ("backend", "dx"), [("cpu", 0.004), ("numpy", 0.01), pytest.param("cpu", 0.001, marks=pytest.mark.slow)]
)
@pytest.mark.parametrize("name", EXAMPLES)
def test_float32_is_off_by_under_a_tenth_of_the_discretisation_error(name, backend, dx):
    assert share_of_the_discretisation_error(name, backend, dx) < 0.1


@pytest.mark.parametrize("backend", ["numpy", "cpu"])
def test_steps_below_the_last_bit_of_v_do_not_stall(backend):
    # Each step changes v by 2e-8 at most, and its last bit is 1e-7. The centre moves at Φ' = 1.
    result = gpuagg.run(study("v", "0.1 * max(u - 10, 0)", end=5e-6, mu=2.5e-6, solver=SINGLE), backend=backend)
    moved = np.diff(-primitive(result)[0].sum(axis=1) * 0.01 / 2)
    np.testing.assert_allclose(moved, 2.5e-6, rtol=0.1)


@pytest.mark.parametrize("backend", ["numpy", "cpu"])
def test_flicker_in_a_diffusive_tail_does_not_carry_mass_outward(backend):
    # Beyond 0.3 + 4 sqrt(4 a t) = 0.7, the heat kernel holds less than 1e-8 of the mass.
    source = study("0", "0.05 * abs(u)", initial={"blocks": [[0.1, 0.3, 10]]}, dx=0.002, end=0.05, solver=SINGLE)
    result = gpuagg.run(source | {"grid": {"dx": 0.002, "domain": [-0.5, 0.9]}}, backend=backend)
    assert not result["u"].sel(x=slice(0.7, None)).any()


@settings(max_examples=20)
@given(random_models)
def test_round_off_does_not_reach_the_edge_or_change_the_mass(model):
    single = gpuagg.run(model.study(end=0.2, solver=SINGLE))
    assert single["status"] == 1
    np.testing.assert_allclose(primitive(single)[..., -1], model.mass, rtol=1e-12)


@pytest.mark.parametrize(
    ("changes", "named"),
    [
        ({"flux": "1e7 - (1 - v)^2"}, "flux Φ is lost in round-off"),
        ({"diffusion": "1e7 + 0.1 * u"}, "diffusion A is lost in round-off"),
        ({"flux": "1e7", "diffusion": "0.1 * u"}, "constant term 1e"),
        ({"initial": {"blocks": [[0, 1, 1e-20]]}}, "total mass 1e-20"),
    ],
)
def test_what_float32_cannot_hold_is_refused(changes, named):
    with pytest.raises(gpuagg.GpuaggError, match=named):
        gpuagg.run(study(**changes, solver=SINGLE), backend="numpy")


def test_a_grid_too_fine_for_float32_gives_a_warning():
    with pytest.warns(gpuagg.GpuaggWarning, match=r"has 40,\d+ cells"):
        gpuagg.run(study(dx=2e-5, end=1e-8, solver=SINGLE), backend="numpy")
