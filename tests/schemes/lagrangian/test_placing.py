"""The particles hold the initial data, and the stored u is the one that they stand for."""

import re

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import erf

import gpuagg
from gpuagg import GpuaggWarning
from gpuagg.compiler.host import compiled_if_possible
from gpuagg.model.outline import Outline
from gpuagg.schemes.lagrangian import reconstruction
from gpuagg.schemes.lagrangian.anchors import find_anchors
from gpuagg.schemes.lagrangian.placing import Layout
from gpuagg.schemes.lagrangian.sampling import memory_for, primitive_on
from tests.support.marching import lagrangian
from tests.support.studies import nodes, study

CLUMPS = study("0", initial={"density": "where(sin(20 * pi * x) > 0.8, 5, 0)", "support": [0, 15]}, dx=0.001, save=2)

levels = st.lists(st.floats(1e-9, 1 - 1e-9), max_size=6).map(np.array)
cells = st.lists(st.tuples(st.floats(1e-3, 1), st.sampled_from([0, 1e-9, 0.1, 1, 1.001, 1.1, 3, 30])), max_size=40)


@given(
    st.lists(st.tuples(st.floats(1e-3, 1), st.sampled_from([0, 0, 1e-15, 1e-9, 1e-4, 1, 30])), max_size=60),
    st.integers(10, 300),
    levels,
    levels,
)
def test_any_data_gets_ordered_particles_and_no_particle_without_mass(segments, particles, hull, joints):
    widths, masses = np.array([(1, 1), *segments]).T
    x, v = np.r_[0, widths.cumsum()], np.r_[0, masses.cumsum()] / masses.sum()
    outline = Outline.through(np.repeat(x, 2)[1:-1], np.repeat(masses / widths, 2))
    shares, places = Layout(outline, find_anchors(outline, hull, np.zeros(0), joints)).place(particles)
    held = np.pad(np.diff(shares), 1)
    assert (shares.shape, shares[0], shares[-1]) == ((particles,), 0, 1)
    assert (np.diff(places)[held[1:-1] > 0] > 0).all()
    assert (np.diff(places) >= 0).all()
    assert (held[1:] + held[:-1] > 0).all()
    np.testing.assert_allclose(shares, np.interp(places, x, v), atol=1e-6)


def test_many_clumps_keep_their_gaps():
    result = gpuagg.run(lagrangian(CLUMPS, 800))
    # The clumps are where sin(20 pi x) > 0.8.
    first, width = np.arcsin(0.8) / (20 * np.pi), np.arccos(0.8) / (10 * np.pi)
    whole, part = np.divmod(np.clip(nodes(result), 0, 15), 0.1)
    exact = 5 * np.diff(whole * width + np.clip(part - first, 0, width)) / 0.001
    np.testing.assert_allclose(result["u"][0, -1], exact, atol=1e-5)


def test_too_few_particles_are_pointed_out_with_a_count_that_holds_the_data():
    with pytest.warns(GpuaggWarning) as warned:
        gpuagg.run(lagrangian(CLUMPS, 100))
    named = re.match(r"100 particles cannot hold .* solver\.particles = (\d+)", str(warned[0].message))
    u = gpuagg.run(lagrangian(CLUMPS, int(named[1])))["u"][0]
    np.testing.assert_allclose(u[-1], u[0], atol=1e-5)


@pytest.mark.parametrize("particles", [20, 800])
@pytest.mark.parametrize("form", ["blocks", "formula", "file"])
def test_a_narrow_spike_survives_and_grows_as_it_should(form, particles, tmp_path):
    (tmp_path / "u.csv").write_text("x,u\n0,1\n0.7,1\n0.7,5\n0.7005,5\n0.7005,1\n2,1")
    initial = {
        "blocks": {"blocks": [[0, 2, 1], [0.7, 0.7005, 4]]},
        "formula": {"density": "1 + 4 * (0.7 < x < 0.7005)", "support": [0, 2]},
        "file": {"file": tmp_path / "u.csv"},
    }[form]
    source = study("0.1 * v * (C0 - v)", initial=initial, dx=0.0001, save=[0, 1e-6, 0.1])
    result = gpuagg.run(lagrangian(source, particles))
    np.testing.assert_allclose(result["peak"][0], 5 / (1 - 0.2 * 5 * result["time"]), rtol=1e-7)


@pytest.mark.parametrize("background", [0, 1])
def test_a_smooth_spike_with_little_of_the_mass_survives(background):
    density = f"{background} * (x < 2) + 4 * exp(-((x - 0.7) / 0.0005)^2)"
    result = gpuagg.run(lagrangian(study("0", initial={"density": density, "support": [0, 9]}, dx=0.0001), 800))
    x = nodes(result)
    exact = np.diff(background * np.clip(x, 0, 2) + 0.001 * np.pi**0.5 * erf((x - 0.7) / 0.0005)) / 0.0001
    np.testing.assert_allclose(result["u"][0, -1], exact, atol=0.1)


@pytest.mark.parametrize("diffusion", ["0.1 * max(u - 10, 0)", "0.1 * min(max(u - 10, 0), 50)"])
@pytest.mark.filterwarnings("ignore:the diffusion A is bounded")
def test_a_dilute_start_ends_as_the_steady_group(diffusion):
    source = study("v * (C0 - v)", diffusion, initial={"blocks": [[-2000, 2000, 0.0005]]}, end=4000, save=[4000])
    result = gpuagg.run(lagrangian(source, 400))
    exact = np.diff(np.clip(2**0.5 * np.tanh(10 * 2**0.5 * nodes(result)), -1, 1)) / 0.01
    np.testing.assert_allclose(result["u"][0, -1], exact, atol=0.01)


def test_a_weak_diffusion_is_not_capped():
    # The steady group is v = 1 + tanh(x / D), whose peak is 20,000 times the first.
    source = study("v * (C0 - v)", "1e-6 * u", initial={"blocks": [[-0.02, 0.02, 50]]}, dx=2e-7, save=[0.1])
    result = gpuagg.run(lagrangian(source, 200))
    assert float(result["peak"][0, -1]) == pytest.approx(np.tanh(0.2) / 2e-7, rel=0.002)


def test_a_diffusion_that_grows_very_slowly_lets_the_mass_gather_in_one_cell():
    # The steady peak is exp(100), at the centre of mass.
    result = gpuagg.run(lagrangian(study("v * (C0 - v)", "0.01 * log(1 + u)", end=1), 200)).isel(member=0, time=-1)
    assert float(result["u"].sel(x=0.595, method="nearest")) * 0.01 == pytest.approx(2, rel=0.02)


@pytest.mark.parametrize("share", [0.001, 0.3, 0.5, 0.999])
@pytest.mark.parametrize(("left", "right"), [(1, 10), (10, 0.1), (5, 6)])
def test_a_jump_inside_a_cell_is_located_exactly(left, right, share):
    x, jump = np.linspace(0, 1, 12), (5 + share) / 11

    def v(x):
        return left * np.minimum(x, jump) + right * np.maximum(x - jump, 0)

    sampled = primitive_on(compiled_if_possible, 1001, 0.001, np.diff(v(x))[None], np.diff(x)[None], np.zeros(1))
    np.testing.assert_allclose(sampled[0], v(np.linspace(0, 1, 1001)), atol=1e-6)


def pieces_of(masses, widths):
    """(cells, 2, 3): the length, the mean and the slope of each cell's two pieces."""
    cells = reconstruction.cells_in(np.empty(memory_for(len(masses))), masses)
    cells.width[reconstruction.MARGIN : -reconstruction.MARGIN] = widths
    reconstruction.reconstruct(cells)
    return np.array(
        [
            reconstruction.pieces_with_jump(cells, c, weight)
            if (weight := reconstruction.jump_weight(cells, c))
            else (reconstruction.straight_piece(cells, c), (0, 0, 0))
            for c in reconstruction.MARGIN + np.arange(len(masses))
        ]
    )


@given(cells, st.integers(0, 1000))
def test_any_cells_keep_their_mass_and_sign_and_round_off_stays_small(given_cells, seed):
    widths, u = np.array([(1, 1), *given_cells]).T[:, None]
    length, mean, slope = pieces_of((widths * u)[0], widths[0]).transpose(2, 0, 1)[:, None]
    np.testing.assert_allclose(length.sum(axis=2), widths)
    np.testing.assert_allclose((length * mean).sum(axis=2), widths * u, rtol=1e-12)
    assert (np.abs(slope) * length / 2 <= mean * (1 + 1e-12)).all()
    shaken = widths * (1 + 1e-15 * np.random.default_rng(seed).normal(size=widths.shape))
    first, second = (
        primitive_on(compiled_if_possible, 2000, 0.02, widths * u, w, np.zeros(1)) for w in (widths, shaken)
    )
    np.testing.assert_allclose(first, second, rtol=0, atol=1e-11)


@pytest.mark.parametrize("name", ["example3", "example4", "example6"])
def test_400_particles_resolve_the_jumps_of_the_examples(name):
    changes = {"time.end": 0.25, "time.save": [0.25], "grid.dx": 0.0002, "grid.domain": [-1, 2]}
    coarse, fine = (gpuagg.run(lagrangian(name, count, **changes))["u"].data for count in (400, 2000))
    assert np.abs(coarse - fine).sum() <= 1.5e-3 * fine.sum()
