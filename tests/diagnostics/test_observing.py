"""The observing loops give the same results in Python, with NumPy, compiled with bounds checks, and as CUDA."""

import sys
from functools import cache
from unittest.mock import patch

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gpuagg.compiler.host import in_numpy, in_python
from gpuagg.compiler.llvm.loops import Loop
from gpuagg.diagnostics import binning
from gpuagg.diagnostics.integrals import Integrals
from gpuagg.diagnostics.recording import Job, Scratch, Share, scratch_layout
from gpuagg.diagnostics.request import Request
from gpuagg.loops import Specialised
from gpuagg.model.grid import Grid
from gpuagg.model.parser import parse
from gpuagg.schemes.eo.observing import Masses, observe_nodes
from gpuagg.schemes.lagrangian.fields import GIVEN
from gpuagg.schemes.lagrangian.observing import observe_particles
from gpuagg.schemes.lagrangian.sampling import memory_for
from gpuagg.schemes.lagrangian.tables import MASS, MASS_BEYOND, Frames
from gpuagg.study.output import VARIABLES
from tests.support.programs import on_host_as_cuda

GRID = Grid(0.01, -30, 300)
INTEGRALS = Integrals.of({"own": parse("u * log(u) + k * x * v + time")})
seeds, wanted = st.integers(0, 10**6), st.sets(st.sampled_from([*VARIABLES, "collapsed"]))

on_each_target = pytest.mark.parametrize(
    "target",
    ["numpy", "llvm", pytest.param("cuda", marks=pytest.mark.skipif(sys.platform != "linux", reason="needs Linux"))],
)


@cache
def runner(target, function):
    loop = Specialised(function, (INTEGRALS.integrands,))
    return {
        "python": in_python,
        "numpy": in_numpy,
        "llvm": lambda loop: Loop(loop, checked=True),
        "cuda": on_host_as_cuda,
    }[target](loop)


def observed(target, function, snapshot, facts, request):
    u, table = (np.full(shape, -7.0) for shape in request.shapes(1, 1))
    layout = scratch_layout(1, GRID.cells, memory_for(len(snapshot)))
    scratch = {
        name: np.full(shape, np.nan if kind is np.float64 else -(2**40)) for name, (shape, kind) in layout.items()
    }
    job = Job(
        snapshots=snapshot[None, None],
        times=np.array([0.2]),
        times_used=1,
        reached=np.ones(1, np.int64),
        window=request.window,
        columns=request.first_columns,
        integral_constants=INTEGRALS.constants({"C0": facts.mass, "k": np.array([3.0])}),
        share=Share(0, 1),
        u=u,
        u_rows=np.zeros(1, np.int64),
        u_first=0,
        table=table,
        first=0,
        scratch=Scratch(**scratch),
    )
    runner(target, function)(0, job, facts)
    return {"u": u} | request.measured(table) | request.integrated(table)


def assert_as_in_python(target, *case):
    ours = observed(target, *case)
    for name, expected in observed("python", *case).items():
        np.testing.assert_allclose(ours[name], expected, rtol=1e-9, atol=1e-10, err_msg=name)


@on_each_target
@settings(max_examples=50)
@given(seeds, wanted, st.booleans(), st.sampled_from([0, 1e-3, np.nan]), st.booleans())
def test_v_on_the_nodes(target, seed, names, walls, damage, in_float32):
    rng, request = np.random.default_rng(seed), Request.of(GRID, walls, {*names, "own"}, INTEGRALS)
    pieces = rng.choice([1, 3, 20, 100])
    u = np.repeat(rng.uniform(0, 9, pieces) * (rng.random(pieces) < 0.6), GRID.cells // pieces)
    u *= rng.uniform(0.9, 1, GRID.cells)
    u[rng.integers(300)] += 1
    v = np.append(0.0, np.cumsum(u)) * GRID.dx
    masses = Masses(v[-1:].copy(), v[-1:] * in_float32)
    v[rng.integers(1, 300)] += damage
    assert_as_in_python(target, observe_nodes, v, masses, request)


@on_each_target
@settings(max_examples=50)
@given(seeds, wanted, st.booleans(), st.floats(0, 2.5))
def test_particles_with_gaps_and_jumps_inside_and_across_the_edges(target, seed, names, crossed, centre):
    rng, request = np.random.default_rng(seed), Request.of(GRID, False, {*names, "own"}, INTEGRALS)
    masses = rng.uniform(0.5, 1, 60) * (rng.random(60) < 0.95) / 30
    density = np.repeat(rng.uniform(1, 9, 6), 10) * (1 + 0.1 * np.sin(np.arange(60) / 5))
    density[10::10] = (density[9:-1:10] + density[11::10]) / 2
    widths = np.where(masses > 0, masses / density, rng.choice([0.05, 0.9999e-9], 60))
    widths[7] *= -1 if crossed and seed % 4 == 0 else 1
    cells = np.zeros((1, len(GIVEN), 60))
    cells[0, MASS], cells[0, MASS_BEYOND] = masses, 1 - (np.cumsum(masses) - masses / 2) / masses.sum()
    of_member = np.array([[masses.sum(), 20, 1e-9, 1e-3, centre, -0.5, 7.5]]).T.copy()
    assert_as_in_python(target, observe_particles, widths, Frames(cells, np.zeros(1, np.int64), *of_member), request)


@given(st.lists(st.floats(-3, 12), min_size=1, max_size=20), st.booleans())
def test_both_ways_to_count_up_to_bins_agree_with_a_sorted_search(values, with_threads):
    values, counts = np.sort(values), np.full(7, -1)
    with patch.object(binning, "threads_share_cells", lambda: with_threads):
        binning.count_up_to_bins(values, 0.5, 1.0, counts)
    assert counts.tolist() == [*np.searchsorted(values / 2 + 1, np.arange(1, 7)), len(values)]
