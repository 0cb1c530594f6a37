"""Everything else works with finite volumes."""

import logging
import re

import numpy as np
import pytest
import xarray as xr
from scipy.special import ndtr

import gpuagg
from gpuagg.ensemble import solve
from scripts.benchmarks.wider_models import sharp_front, travelling_group
from tests.support.commands import command
from tests.support.interrupting import in_small_pieces, run_with_kills
from tests.support.stores import contents, facts
from tests.support.wider import every_term, wider

POINTS = {"x": [-3, 0, 3], "u": [1, 2, 1]}
SWEEP = every_term(dx=0.1, initial=POINTS, noise=0.1, seed="s", sweep={"grid": {"k": [0.1, 0.3, 0.6], "s": [1, 2]}})


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    """Without u."""
    path = tmp_path_factory.mktemp("wider") / "out.zarr"
    gpuagg.run(SWEEP | {"output": {"variables": ["peak", "groups", "mass"]}}, path)
    return path


def test_history_solves_the_same_noise_again(store):
    xr.testing.assert_equal(gpuagg.history(store, [1, 4])["u"], gpuagg.run(SWEEP)["u"][[1, 4]])


def test_info_export_plots_and_sensitivity_take_it(store, tmp_path):
    assert facts(store)["format_version"] == 3
    assert re.search(r"(?s)attraction +k \* exp.*noise +0.1.*on a ring", command("info", store).stdout)
    assert command("export", store, "-o", tmp_path / "table.csv").exit_code == 0
    for kind in ("spacetime", "profiles", "trajectories", "phase", "band"):
        axes = gpuagg.draw(store, kind)
        assert axes.has_data()
        axes.figure.clear()
    assert gpuagg.sensitivity(store, gpuagg.open(store)["peak"][:, -1].rename("last"))["total"].sel(parameter="k") > 0.5


def test_a_dry_run_forecasts_it():
    assert re.search(
        r"(?s)500 cells from x = 0 to 1, on a ring.*about ", command("run", "opinions", "--dry-run").stdout
    )


def test_reuse_copies_its_members_but_not_from_another_ring(store, monkeypatch):
    output = {"output": {"variables": ["peak"]}}
    with pytest.warns(gpuagg.GpuaggWarning, match="its ends are at x = -3 and 3"):
        gpuagg.run(gpuagg.Study(SWEEP | output, {"grid.domain": [-4, 4]}), reuse=store)
    monkeypatch.delattr(solve, "start_march")
    np.testing.assert_equal(gpuagg.run(SWEEP | output, reuse=store)["peak"].data, gpuagg.open(store)["peak"].values)


@pytest.mark.parametrize("solver", [{}, {"tolerance": 0.05}])
def test_after_many_kills_the_store_is_the_same_to_the_byte(solver, tmp_path, monkeypatch):
    in_small_pieces(monkeypatch, 200)
    source = every_term(dx=0.1, save=5, solver=solver, sweep={"grid": {"k": [0.1, 0.3]}})
    gpuagg.run(source, tmp_path / "whole", workers=1)
    assert run_with_kills(source, tmp_path / "broken", ["cpu"])[2] >= 1
    assert contents(tmp_path / "broken") == contents(tmp_path / "whole")


@pytest.mark.parametrize("family", [travelling_group, sharp_front])
def test_the_error_sentence_is_near_the_true_error(family, caplog):
    model = family(np.random.default_rng(2))
    with caplog.at_level(logging.INFO, "gpuagg"):
        result = gpuagg.run(model.study).isel(member=0)
    said = float(re.search(r"estimated error is ([\d.]+)%", caplog.text)[1]) / 100
    assert 2 / 3 < said / model.errors(*(result[name].to_numpy() for name in ("u", "x", "time"))).max() < 6


def test_converge_keeps_the_studys_noise_on_every_grid():
    source = every_term(blocks=[[-3, 3, 1]], dx=0.25, noise=0.3, parameters={"b": 0, "r": 0, "uc": 0})
    found = gpuagg.converge(source, [0.125, 0.0625, 0.03125])
    assert (found["rate_u"][1:] > 0.8).all()


def test_a_fit_on_a_ring_finds_the_drift_and_the_growth():
    """A normal herd walks across the ends, and some stretches lie across them too."""
    start, time = np.tile(np.arange(0.25, 4, 0.5), 2), np.repeat([0.5, 1.0], 8)
    spread = np.sqrt(0.3**2 + 0.1 * time)
    shares = sum(
        ndtr((start + 0.5 + lap - 2 - 1.8 * time) / spread) - ndtr((start + lap - 2 - 1.8 * time) / spread)
        for lap in (-4, 0, 4)
    )
    counts = np.random.default_rng(0).poisson(300 * shares * np.exp(0.5 * time))
    initial = {"density": "exp(-((x - 2) / 0.3)^2 / 2) / (0.3 * sqrt(2 * pi))", "support": [0, 4]}
    source = wider([0, 4], "periodic", dx=0.04, initial=initial, diffusion="0.05 * u", drift="b", growth="r * u")
    ranges = {"b": {"uniform": [1, 3]}, "r": {"uniform": [0, 1]}}
    table = {"time": time, "from": start, "to": start + 0.5, "count": counts}
    found = gpuagg.fit(source | {"sweep": {"sample": {"ranges": ranges}}}, table, scale=300)
    assert ((found["low"] < [1.8, 0.5]) & (found["high"] > [1.8, 0.5])).all()
    assert (found["high"] - found["low"] < [0.1, 0.2]).all()
    assert found.attrs["cells"] >= 100
