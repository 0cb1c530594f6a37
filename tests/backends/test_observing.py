"""The compiled observers against NumPy's, and the translation against Python itself."""

import math
from typing import NamedTuple

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gpuagg.arrays import Floats1, Floats2, Integers1
from gpuagg.backends.numba.loops import Loop, loop_for
from gpuagg.schemes.grid import Grid
from gpuagg.schemes.lagrangian.fields import GIVEN
from gpuagg.schemes.lagrangian.tables import MASS, MASS_BEYOND, Frames
from gpuagg.schemes.observing.nodes import observe_nodes, observe_nodes_loop
from gpuagg.schemes.observing.particles import observe_particles, observe_particles_loop
from gpuagg.schemes.observing.profile_loop import Scratch, scratch_sizes
from gpuagg.schemes.observing.request import Request
from gpuagg.study.output import VARIABLES

GRID = Grid(0.01, -30, 300)
seeds, wanted = st.integers(0, 10**6), st.sets(st.sampled_from([*VARIABLES, "collapsed"]))


def compiled(loop, snapshot, facts, request):
    u, table = map(np.empty, request.shapes(1, 1))
    numbers, indices = scratch_sizes(request.cells, len(snapshot))
    scratch = Scratch(np.full((1, numbers), np.nan), np.full((1, indices), -(2**40)))
    loop_for(loop, "float64")(0, snapshot[None, None], np.ones(1, int), 1, 0, *facts, request, u, table, scratch)
    return u[0], table[0]


def assert_same(ours, expected, request):
    np.testing.assert_allclose(ours[0], expected[0][:, : ours[0].shape[1]], rtol=1e-9, atol=1e-10)
    for name, values in request.fields(expected[1]).items():
        np.testing.assert_allclose(request.fields(ours[1])[name], values, rtol=1e-8, atol=1e-9, err_msg=name)


@settings(max_examples=150)
@given(seeds, wanted, st.booleans(), st.sampled_from([0, 1e-3, np.nan]))
def test_v_on_the_nodes(seed, names, walls, damage):
    rng, request = np.random.default_rng(seed), Request.of(GRID, walls, names - {"collapsed"})
    pieces = rng.choice([1, 3, 20, 100])
    u = np.repeat(rng.uniform(0, 9, pieces) * (rng.random(pieces) < 0.6), GRID.cells // pieces) * rng.uniform(
        0.9, 1, 300
    )
    u[rng.integers(300)] += 1
    v = np.append(0.0, np.cumsum(u)) * GRID.dx
    mass, zero = v[-1:].copy(), np.zeros(1)
    v[rng.integers(1, 300)] += damage
    assert_same(
        compiled(observe_nodes_loop, v, (mass, zero), request), observe_nodes(v[None], mass, zero, request), request
    )


@settings(max_examples=150)
@given(seeds, wanted, st.booleans(), st.floats(0, 2.5))
def test_particles_with_gaps_and_jumps_inside_and_across_the_edges(seed, names, crossed, centre):
    rng, request = np.random.default_rng(seed), Request.of(GRID, False, names)
    masses = rng.uniform(0.5, 1, 60) * (rng.random(60) < 0.95) / 30
    density = np.repeat(rng.uniform(1, 9, 6), 10) * (1 + 0.1 * np.sin(np.arange(60) / 5))
    density[10::10] = (density[9:-1:10] + density[11::10]) / 2
    widths = np.where(masses > 0, masses / density, rng.choice([0.05, 0.9999e-9], 60))
    widths[7] *= -1 if crossed and seed % 4 == 0 else 1
    cells = np.zeros((1, len(GIVEN), 60))
    cells[0, MASS], cells[0, MASS_BEYOND] = masses, 1 - (np.cumsum(masses) - masses / 2) / masses.sum()
    frames = Frames(cells, np.zeros(1, int), *np.array([[masses.sum(), 20, 1e-9, 1e-3, centre, -0.5, 7.5]]).T.copy())
    ours = compiled(observe_particles_loop, widths, (np.array([0.2]), frames), request)
    assert_same(ours, observe_particles(widths[None], 0.2, frames, request), request)


class Pair(NamedTuple):
    count: int
    values: Floats1


def _split(x: float) -> tuple[int, float]:
    return math.ceil(x), abs(x - round(x))


def sample_loop(pair: Pair, table: Floats2, out: Integers1) -> None:
    for i in range(0, pair.count, 2):
        whole, rest = _split(pair.values[i])
        out[i] = whole // 3 % 5 if whole > 0 else -whole
        row, k = table[i], 0
        while k < len(row) and (k == 0 or not row[k - 1] > 1):
            row[k] += max(rest, 0.25) * min(i, 3) / 2
            k += 1
        if 0 < k <= 2:
            table[i + 1, 0] = out[i] | 1
        else:
            pair.values[1:][i] = -rest


@given(seeds)
def test_a_translated_loop_does_what_python_does(seed):
    def outcome(loop):
        rng = np.random.default_rng(seed)
        arguments = Pair(10, rng.normal(0, 20, 10)), rng.random((10, 4)), np.zeros(10, int)
        loop(*arguments)
        return arguments[0].values, *arguments[1:]

    np.testing.assert_equal(outcome(loop_for(sample_loop, "float64")), outcome(sample_loop))


def with_a_list(out: Floats1) -> None:
    out[0] = sum([1, 2])


def with_a_changing_type(out: Floats1) -> None:
    total = 0
    total += out[0]


@pytest.mark.parametrize(("loop", "error"), [(with_a_list, SyntaxError), (with_a_changing_type, TypeError)])
def test_what_cannot_be_translated_is_refused(loop, error):
    with pytest.raises(error, match=loop.__name__):
        Loop(loop, "float64")
