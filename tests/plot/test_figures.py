import numpy as np
import pytest
from matplotlib.figure import Figure
from PIL import Image

import gpuagg
from gpuagg.plot import history
from tests.support.commands import command
from tests.support.studies import solve, study

KINDS = ["spacetime", "waterfall", "profiles", "trajectories", "phase", "band"]


def drifting(sweep):
    """A block of height h on [0, 1] drifts at the speed c, in a far wider window."""
    source = study(
        "c * v", "max(u - 99, 0) / 1e4", initial={"blocks": [[0, 1, "h"]]}, domain=[-20, 20], dx=0.02, end=0.5, save=6
    )
    return source | {"parameters": {"h": 1, "c": 1}, "sweep": sweep}


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    path = tmp_path_factory.mktemp("figures")
    gpuagg.run(drifting({"grid": {"c": [0, 1, 2], "h": [1, 2, 4, 8, 16]}}), path, "numpy")
    return path


def draw(result, kind, **options):
    return gpuagg.draw(result, kind, Figure().add_subplot(projection="3d" if kind == "waterfall" else None), **options)


@pytest.mark.parametrize("kind", KINDS)
def test_each_kind_needs_no_flags_and_is_labelled_and_cropped(store, tmp_path, kind):
    assert command("plot", store, "-o", tmp_path / "a.png", "--kind", kind).exit_code == 0
    assert np.asarray(Image.open(tmp_path / "a.png").convert("L")).std() > 10
    axes = draw(gpuagg.open(store), kind, member=5)
    assert axes.get_xlabel()
    assert axes.get_ylabel()
    if kind != "phase":
        left, right = axes.get_xlim()
        assert -0.3 < left < 0
        assert 1.5 < right < 2.6


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("variable", ["u", "v"])
def test_a_single_member_at_a_single_time_can_be_drawn(kind, variable):
    axes = draw(solve(save=[0.1]).isel(member=0), kind, variable=variable)
    axes.figure.draw_without_rendering()
    assert axes.has_data()


def test_spacetime_keeps_the_mass_when_it_thins_a_large_history(store, monkeypatch):
    monkeypatch.setattr(history, "_MOST_COLUMNS", 20)
    monkeypatch.setattr(history, "_VALUES_AT_ONCE", 3000)
    mesh = draw(store, "spacetime", member=7).collections[0]
    widths = np.diff(mesh.get_coordinates()[0, :, 0])
    assert len(widths) <= 21
    np.testing.assert_allclose(mesh.get_array() @ widths, [4] * 6, rtol=1e-3)


def test_trajectories_move_with_the_drift(store):
    x, t = draw(store, "trajectories", member=10).lines[20].get_data()
    np.testing.assert_allclose(x, 20.5 / 40 + 2 * t, atol=0.005)


def test_profiles_have_the_steady_group_where_the_mass_is_or_say_that_there_is_none(store):
    x, u = draw(solve(end=0.5), "profiles").lines[-1].get_data()
    assert (x[u.argmax()], u.max(), np.ptp(x)) == pytest.approx((0.595, 20, 0.12465), abs=2e-3)
    assert draw(store, "profiles").get_legend().get_texts()[-1].get_text() == "no steady profile"
    assert len(draw(store, "profiles", steady=False, time=0.2).lines) == 1


def test_phase_shows_a_diagnostic_over_a_grid_a_sample_or_one_parameter(store):
    axes = draw(store, "phase", diagnostic="centre", time=0.2)
    assert (axes.get_xlabel(), axes.get_xscale(), axes.get_yscale()) == ("c", "linear", "log")
    np.testing.assert_allclose(axes.collections[0].get_array(), [[0.5, 0.7, 0.9]] * 5)
    h, mass = draw(store, "phase", diagnostic="mass", parameters=["h"]).lines[0].get_data()
    np.testing.assert_allclose(mass, h)

    ranges = {"c": {"uniform": [0, 1]}, "h": {"uniform": [1, 2]}}
    sampled = gpuagg.run(drifting({"sample": {"members": 8, "ranges": ranges}}), backend="numpy")
    points = draw(sampled, "phase", diagnostic="mass").collections[0]
    np.testing.assert_allclose(points.get_array(), points.get_offsets()[:, 1])


def test_band_has_the_median_of_the_members_that_are_done(store):
    result = gpuagg.open(store)
    x, median = draw(result, "band", time=0).lines[0].get_data()
    np.testing.assert_allclose(median, 4 * ((x > 0) & (x < 1)), atol=1e-9)
    result["status"] = result["status"].where(result["h"] < 8, 2)
    axes = draw(result, "band", time=0)
    assert (axes.lines[0].get_ydata().max(), axes.get_title()) == (pytest.approx(2), "9 of 15 members at $t$ = 0")


def test_a_gif_has_a_frame_for_each_time(store, tmp_path):
    assert command("plot", store, "-o", tmp_path / "a.gif", "--member=5").exit_code == 0
    assert Image.open(tmp_path / "a.gif").n_frames == 6


def test_a_failed_member_is_marked_and_one_without_data_is_refused():
    with pytest.warns(gpuagg.GpuaggWarning):
        result = solve("9 * v", "a * u", domain=[0, 1.1], sweep={"grid": {"a": [0.01, -1]}})
    assert "not done: mass_at_edge" in draw(result, "spacetime").get_title()
    with pytest.raises(gpuagg.GpuaggError, match="bad_diffusion"):
        draw(result, "spacetime", member=1)
    with pytest.raises(gpuagg.GpuaggError, match="no member is done"):
        draw(result, "band")


@pytest.mark.parametrize(
    ("options", "named"),
    [
        (["--kind=phase", "--diagnostic=peek"], "Did you mean 'peak'"),
        (["--kind=phase", "--parameters=c,k"], "choose from c, h"),
        (["--kind=band", "--time=9"], "outside the saved ones"),
        (["--variable=w"], "choose from u, v"),
    ],
)
def test_bad_options_are_refused(store, tmp_path, options, named):
    ran = command("plot", store, "-o", tmp_path / "a.png", *options)
    assert (ran.exit_code, list(tmp_path.iterdir())) == (2, [])
    assert named in ran.stderr
