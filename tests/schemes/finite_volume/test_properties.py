"""What holds for any model, and on any backend."""

import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import gpuagg
from gpuagg.compiler.llvm import loops
from tests.support.wider import every_term, wider

pytestmark = pytest.mark.usefixtures("without_spot_check")


@settings(max_examples=25)
@given(st.integers(0, 10**6), st.sampled_from(["periodic", "walls"]), st.sampled_from([3, 7, 40, 121]))
def test_any_member_keeps_its_sign_and_without_growth_its_mass(seed, boundary, cells):
    rng = np.random.default_rng(seed)
    blocks = [[*np.sort(rng.uniform(0, 6, 2)), rng.uniform(0.1, 4)] for _ in range(3)]
    table = {name: rng.uniform(-2, 2, 4) for name in ("k", "b")}
    table |= {name: rng.uniform(0, 1, 4) ** 2 for name in ("R", "D", "uc")} | {"r": np.array([0, 0, 0, 5])}
    source = every_term(boundary, domain=[0, 6], dx=6 / cells, blocks=blocks, noise=1, sweep={"table": table})
    result = gpuagg.run(source)
    assert (result["u"] >= 0).all()
    np.testing.assert_allclose(result["mass"][:3] / result["mass"][:3, 0], 1, rtol=1e-12)

    alone = gpuagg.run(source | {"sweep": {"table": {name: values[[3]] for name, values in table.items()}}})
    assert np.array_equal(alone["u"][0], result["u"][3])


@pytest.mark.parametrize(("boundary", "solver"), [("periodic", {}), ("walls", {"tolerance": 0.1})])
def test_numpy_and_the_loop_with_bounds_checks_give_the_same(boundary, solver, monkeypatch):
    source = every_term(boundary, dx=0.12, end=0.5, blocks=[[-3, -1.1, 1], [2, 3, 2]], solver=solver)
    expected = gpuagg.run(source, backend="numpy")
    xr.testing.assert_allclose(gpuagg.run(source, backend="cpu"), expected, rtol=0, atol=1e-9)
    monkeypatch.setattr(loops, "CHECKED", True)
    xr.testing.assert_allclose(gpuagg.run(source, backend="cpu"), expected, rtol=0, atol=1e-9)


@pytest.mark.parametrize("backend", ["cpu", "numpy"])
def test_float32_is_near_float64(backend):
    expected = gpuagg.run(every_term(dx=0.1))["u"]
    found = gpuagg.run(every_term(dx=0.1, solver={"precision": "float32"}), backend=backend)["u"]
    assert 0 < abs(found - expected).sum("x").max() / expected.sum("x").min() < 1e-4


def test_a_ring_has_no_special_place_and_a_group_across_its_ends_is_one():
    def solved(blocks):
        source = every_term(domain=[0, 6], blocks=blocks, parameters={"b": 0, "r": 0, "k": 0.3, "R": 0.2})
        return gpuagg.run(source).isel(member=0)

    inside = solved([[1.5, 2.5, 2], [4, 4.5, 1]])
    across = solved([[5.25, 6, 2], [0, 0.25, 2], [1.75, 2.25, 1]])
    np.testing.assert_allclose(across["u"], np.roll(inside["u"], 75, axis=1), atol=1e-10)
    for name in ("groups", "width", "total_variation", "peak"):
        np.testing.assert_allclose(across[name], inside[name], atol=1e-9)
    np.testing.assert_allclose(across["centre"], (inside["centre"] + 3.75) % 6)
    assert (across["groups"] == 2).all()
    np.testing.assert_allclose(across["group_mass"][0, :3], [0.5, 2, np.nan])
    np.testing.assert_allclose(across["group_place"][0, :3], [2, 5.75, np.nan])


def test_an_even_ring_stays_even_and_is_one_group():
    result = gpuagg.run(every_term(blocks=[[-3, 3, 1]], parameters={"b": 0, "r": 0})).isel(member=0)
    np.testing.assert_allclose(result["u"], 1, atol=1e-11)
    np.testing.assert_allclose(result["total_variation"], 0, atol=1e-10)
    assert (result["groups"] == 1).all()


def test_a_jump_without_pressure_does_not_overshoot():
    result = gpuagg.run(wider(dx=0.02, diffusion="1e-4 * u", attraction="1e-9", drift=1))
    assert result["peak"].max() <= 1.001
