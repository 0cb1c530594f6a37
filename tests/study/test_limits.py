"""Input far past a limit is refused by that limit, before it takes memory."""

import sys
import tracemalloc

import pytest

import gpuagg
from tests.support.studies import study

HUGE = {"linspace": [1, 2, 10**6]}


@pytest.mark.parametrize(
    ("source", "named"),
    [
        (study(dx=1e-12), "limit is 10,000,000 cells"),
        (study(dx=1e-12, domain=[0, 1]), "limit is 10,000,000"),
        (study(dx=5e-324), "limit is 10,000,000"),
        (study(initial={"density": "1", "support": [0, 1e9]}), "limit is 10,000,000"),
        (study("a * v + b", sweep={"grid": {"a": HUGE, "b": HUGE}}), "1,000,000,000,000 members"),
        (study("a * v", sweep={"grid": {"a": {"linspace": [0, 1, 1e12]}}}), "1,000,000,000,000 members"),
        (study(save=10**12), "1,000,000 saved times"),
        (study(end=1e12), "limit is 1,000,000,000"),
        (study("9^9^9^9"), "too large"),
        (study("v^9^9^9"), "too large"),
        (study("(" * 4000 + "v" + ")" * 4000), "nested more than 100"),
        (study("v" + " + v" * 10**6), "limit is 10,000"),
        (study("sin(1e9 * v)"), "model.flux"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_it_is_refused_in_little_memory(source, named):
    run = gpuagg.run
    tracemalloc.start()
    try:
        with pytest.raises(gpuagg.GpuaggError, match=named):
            run(source, backend="numpy")
        assert tracemalloc.get_traced_memory()[1] < 100e6
    finally:
        tracemalloc.stop()


@pytest.mark.skipif(sys.platform == "win32", reason="Windows has no such file")
def test_a_file_without_end_is_refused():
    with pytest.raises(gpuagg.GpuaggError, match="limit of 16 MiB"):
        gpuagg.Study("/dev/zero")
