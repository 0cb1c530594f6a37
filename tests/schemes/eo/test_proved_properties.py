"""What the paper proves of its scheme, step by step, for random models and data on both backends."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import gpuagg
from tests.support.marching import prepared
from tests.support.random_models import random_models
from tests.support.studies import primitive

pytestmark = pytest.mark.usefixtures("without_spot_check")
STEPS = 60

# The other properties follow from the step, which is always checked on both.
on_each_backend = pytest.mark.parametrize("backend", [pytest.param("numpy", marks=pytest.mark.slow), "cpu"])

# The default step, and the monotone limit itself.
shares = st.sampled_from([1.0, 1 / 0.9])


def default_step(source):
    return prepared(source)[1].dt.min()


def every_step(model, backend, share, **changes):
    """The result with each step saved, and λ."""
    dt = share * min(default_step(model.study(**changes)), 1.0)
    source = model.study(mu=dt / model.dx**2, end=STEPS * dt, save=STEPS + 1, **changes)
    result = gpuagg.run(source, backend=backend)
    assert (result["steps"] == STEPS).all()
    return result, dt / model.dx


@pytest.mark.parametrize("backend", ["numpy", "cpu"])
@settings(max_examples=20)
@given(random_models, shares)
def test_each_step_is_the_papers_and_keeps_mass_sign_and_monotone_v(backend, model, share):
    result, ratio = every_step(model, backend, share)
    v = primitive(result)[0]
    assert v[:, -1] == pytest.approx(model.mass, rel=1e-13)
    assert result["u"].min() >= 0
    # Marched here, with no clean-up of round-off that could hide a fault.
    expected = v[:-1, 1:-1] - ratio * np.diff(model.numerical_flux(v[:-1]))
    assert np.abs(v[1:, 1:-1] - expected).max() < 1e-11 * (1 + ratio)
    assert np.diff(expected).min() > -1e-11 * (1 + ratio)


@on_each_backend
@settings(max_examples=20)
@given(random_models)
def test_u_keeps_the_bound_known_at_the_start(backend, model):
    result = gpuagg.run(model.study(end=0.3 if backend == "cpu" else 0.05, save=11), backend=backend)
    u, v = result["u"].to_numpy(), primitive(result)[0]
    assert model.diffusion(u.max()) <= model.flux(model.knots).max() - model.numerical_flux(v[0]).min() + 1e-10
    assert u.max() <= model.mass / model.dx * (1 + 1e-12)


@on_each_backend
@settings(max_examples=20)
@given(random_models, shares, st.lists(st.floats(0, 0.1), min_size=4, max_size=4))
def test_ordered_data_stay_ordered(backend, model, share, shifts):
    # Moving each block to the right lowers v everywhere and keeps the mass.
    blocks = [
        [f"{start} + s * {shift}", f"{start + width} + s * {shift}", density]
        for (start, width, density), shift in zip(model.blocks, shifts, strict=False)
    ]
    result, _ = every_step(model, backend, share, initial={"blocks": blocks}, sweep={"grid": {"s": [0, 1]}})
    upper, lower = primitive(result)
    assert (lower - upper).max() < 1e-12


@on_each_backend
@settings(max_examples=20)
@given(random_models, shares)
def test_v_is_lipschitz_in_time_in_l1(backend, model, share):
    result, ratio = every_step(model, backend, share)
    v = primitive(result)[0]
    moves = np.abs(np.diff(v, axis=0)).sum(axis=1)
    assert np.diff(moves).max() < 1e-10
    assert moves.max() <= ratio * np.abs(np.diff(model.numerical_flux(v[0]))).sum() + 1e-10


@on_each_backend
@settings(max_examples=20)
@given(random_models, shares, st.floats(0, 1))
def test_v_obeys_the_cell_entropy_inequality(backend, model, share, level):
    result, ratio = every_step(model, backend, share)
    v, k = primitive(result)[0], level * model.mass
    old, new = v[:-1], v[1:, 1:-1]
    above, below = np.maximum(old, k), np.minimum(old, k)
    entropy_flux = model.h(above[:, :-1], above[:, 1:]) - model.h(below[:, :-1], below[:, 1:])
    spreading = np.diff(model.diffusion(np.diff(old) / model.dx))
    change = np.abs(new - k) - np.abs(old[:, 1:-1] - k)
    assert (change + ratio * (np.diff(entropy_flux) - np.sign(new - k) * spreading)).max() < 1e-11 * (1 + ratio)


@on_each_backend
@settings(max_examples=20)
@given(random_models, shares, st.floats(0, 1))
def test_u_obeys_the_cell_entropy_inequality(backend, model, share, level):
    result, ratio = every_step(model, backend, share)
    u, v = result["u"].to_numpy()[0], primitive(result)[0][:-1]
    old, new, k = u[:-1], u[1:, 1:-1], level * u.max()
    # Φ₊' and Φ₋' averaged over each cell, and 0 where it is empty.
    filled = np.diff(v) > 1e-13
    right, left = (np.where(filled, np.diff(part), 0) / np.where(filled, np.diff(v), 1) for part in model.split(v))
    gap = np.abs(old - k)
    entropy_flux = (gap * right)[:, :-1] + (gap * left)[:, 1:]
    entropy_flux -= np.diff(np.abs(model.diffusion(old) - model.diffusion(k))) / model.dx
    source = np.sign(new - k) * k * np.diff(right[:, :-1] + left[:, 1:])
    assert (np.abs(new - k) - gap[:, 1:-1] + ratio * (np.diff(entropy_flux) + source)).max() < 1e-9
