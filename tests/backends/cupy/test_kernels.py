"""The kernels' results, through the real launch code: on the host, and with -m gpu on a GPU."""

import numpy as np
import pytest
import xarray as xr
from hypothesis import HealthCheck, given, settings

import gpuagg
from gpuagg.backends.cupy.device import Device
from gpuagg.backends.cupy.layout import VARIANTS, Layout, layouts
from gpuagg.marching.pacing import CallLength
from tests.backends.cupy.conftest import change_source
from tests.support.marching import assert_alike, filling, march
from tests.support.paper import EXAMPLES
from tests.support.precision import share_of_the_discretisation_error
from tests.support.random_models import random_models
from tests.support.studies import EVERY_OPERATION, study

pytestmark = pytest.mark.usefixtures("without_spot_check")

WARP_4, _, BLOCK_2, BLOCK_8 = VARIANTS


def all_layouts(cells):
    return list(layouts(cells, {variant: variant.most_threads for variant in VARIANTS}))


def one_of_each_kind(cells):
    """For each kernel: whole, in the narrowest tiles, and in the widest."""
    kinds = [[layout for layout in all_layouts(cells) if layout.variant == variant] for variant in VARIANTS]
    return {layout for kind in kinds for layout in (*kind[:2], *kind[-1:])}


def distance_from_numpy(source):
    ours, expected = (gpuagg.run(source, backend=backend) for backend in ("cupy", "numpy"))
    assert (ours["status"] == 1).all()
    assert (ours["steps"] == expected["steps"]).all()
    xr.testing.assert_allclose(*(result.drop_vars("v") for result in (ours, expected)), rtol=0, atol=1e-7)
    return np.abs(ours["u"].to_numpy() - expected["u"].to_numpy()).max()


# cells - 1 nodes move. They fill a warp or a block at 64, 128, 256, 1024 and 3072, and two tiles at 96 and 480.
@pytest.mark.parametrize("full", [64, 96, 128, 256, 480, 1024, 3072])
def test_every_layout_gives_the_same_bits_and_numpys_result_around_its_edges(device, full):
    for cells in (full, full + 1, full + 2):
        expected = march(filling(cells), cells)
        first, *others = (march(filling(cells), cells, device, layout) for layout in one_of_each_kind(cells))
        assert len(set(expected[1])) > 1
        assert not expected[2]
        assert_alike(first, expected)
        for other in others:
            assert_alike(other, first, tolerance=0)


@pytest.mark.parametrize("precision", ["float64", "float32"])
@pytest.mark.parametrize("cells", [129, 130, 257, 300])
def test_mass_at_either_edge_fails_that_member_at_the_same_step(device, cells, precision):
    source = filling(cells, steps=200, drift=(-5, 0, 5), margin=20, precision=precision)
    expected = march(source, cells)
    causes = " ".join(failure.cause for failure in expected[2].values())
    assert "left edge" in causes
    assert "right edge" in causes
    assert len(expected[2]) < 12
    for layout in one_of_each_kind(cells):
        # float32 holds v to 1e-7, and a difference of v is multiplied by the number of cells.
        assert_alike(march(source, cells, device, layout), expected, 1e-9 if precision == "float64" else 1e-5 * cells)


@pytest.mark.parametrize("cells", [3, 129, 130])
def test_walls_hold_the_mass_in_every_layout(device, cells):
    source = filling(cells, steps=200, drift=(-5, 5), margin=0)
    source["grid"] |= {"domain": [0, 1], "boundary": "walls"}
    expected = march(source, cells)
    assert not expected[2]
    for layout in one_of_each_kind(cells):
        assert_alike(march(source, cells, device, layout), expected)


@pytest.mark.parametrize("cells", [3, 4, 5, 9])
def test_a_window_of_a_few_cells(device, cells):
    source = study(initial={"blocks": [[1, 2, 2]]}, dx=1, end=3, sweep={})
    assert_alike(march(source, cells, device), march(source, cells))


@pytest.mark.parametrize("name", EXAMPLES)
def test_the_six_examples_agree_with_numpy(device, name):
    assert distance_from_numpy(gpuagg.Study(name, {"grid.dx": 0.005})) < 1e-9


@pytest.mark.parametrize("name", EXAMPLES)
def test_float32_is_off_by_under_a_tenth_of_the_discretisation_error(device, name):
    assert share_of_the_discretisation_error(name, "cupy", 0.01 if "Stand-in" in device.name else 0.001) < 0.1


@pytest.mark.gpu
@pytest.mark.parametrize("name", EXAMPLES)
def test_the_six_examples_agree_with_numpy_at_full_size(name):
    assert distance_from_numpy(name) < 1e-9


@settings(max_examples=6, suppress_health_check=list(HealthCheck))
@given(random_models)
def test_random_models_agree_with_numpy(device, model):
    assert distance_from_numpy(model.study(end=0.05)) < 1e-9


@pytest.mark.parametrize("source", [EVERY_OPERATION, study("0.05 * sin(w * v)", parameters={"w": 150}, dx=0.02)])
def test_every_operation_and_many_extrema_in_a_cell_agree_with_numpy(device, source):
    assert distance_from_numpy(source) < 1e-9


def test_a_million_cells_agree_with_numpy(device):
    cells = 10**6
    source = filling(cells, steps=20, margin=50) | {"sweep": {}, "parameters": {"c": 0, "w": 1, "a": 1e-6}}
    # One last bit of v is 4e-10 in u here.
    assert_alike(march(source, cells, device), march(source, cells), tolerance=4 * 4.5e-16 * cells)


@pytest.mark.parametrize("cells", [200, 5000])
def test_the_bits_do_not_depend_on_how_the_steps_are_cut_into_launches(device, cells, monkeypatch):
    whole = march(filling(cells, steps=150, margin=60), cells, device)
    monkeypatch.setattr(CallLength, "next_steps", lambda _, left: np.minimum(left, 7))
    assert_alike(march(filling(cells, steps=150, margin=60), cells, device, at_once=1), whole, tolerance=0)


SANITIZED = [Layout(WARP_4, 32), Layout(BLOCK_2, 64), Layout(BLOCK_8, 32), Layout(BLOCK_2, 32, 3, 16)]


@pytest.mark.cuda_source
@pytest.mark.parametrize("sanitizer", ["address,undefined", "thread"])
def test_the_sanitizers_find_nothing(standin, sanitizer):
    standin.machine.sanitizer = sanitizer
    source = filling(120, steps=70, drift=(5,))
    for layout in SANITIZED:
        assert_alike(march(source, 120, Device(0), layout), march(source, 120))


@pytest.mark.cuda_source
@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("__syncthreads();\n        left =", "left ="),
        ("__syncthreads();\n    return member", "return member"),
        ("(step & 1) * 2 * row", "0"),
    ],
    ids=["the step's barrier", "the barrier after loading", "the second row"],
)
def test_a_missing_barrier_is_caught_by_the_order_of_threads(standin, monkeypatch, old, new):
    change_source(monkeypatch, "stepper.cu", old, new)
    with pytest.raises(AssertionError, match="Not equal to tolerance"):
        assert_alike(march(filling(120), 120, Device(0), Layout(BLOCK_2, 64)), march(filling(120), 120))


@pytest.mark.cuda_source
def test_a_missing_barrier_is_caught_by_the_thread_sanitizer(standin, monkeypatch):
    change_source(monkeypatch, "stepper.cu", "__syncthreads();\n        left =", "left =")
    standin.machine.sanitizer = "thread"
    with pytest.raises(AssertionError, match="data race"):
        march(filling(120), 120, Device(0), Layout(BLOCK_2, 64))


@pytest.mark.cuda_source
def test_too_little_shared_memory_is_caught_by_the_address_sanitizer(standin, monkeypatch):
    values = Layout.shared_values
    monkeypatch.setattr(Layout, "shared_values", lambda self, ends: values(self, ends) - 1)
    standin.machine.sanitizer = "address,undefined"
    with pytest.raises(AssertionError, match="heap-buffer-overflow"):
        march(filling(120), 120, Device(0), Layout(BLOCK_2, 64))
