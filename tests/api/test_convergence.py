import csv

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import gpuagg
from gpuagg.analysis import quantiles
from gpuagg.analysis.errors import distances
from gpuagg.model.grid import Grid
from scripts.reproduce_paper import GRIDS, PRINTED, TOLERANCE, errors
from tests.support.commands import command
from tests.support.studies import study


@given(st.integers(1, 7), st.integers(1, 7), st.integers(-9, 9), st.integers(-9, 9), st.integers(0, 99))
def test_the_norms_are_those_of_a_sample_on_a_common_finer_grid(size, fine_size, first, fine_first, seed):
    rng, x = np.random.default_rng(seed), np.arange(-70, 300) + 0.5
    pairs = [(rng.random(n), Grid(0.1 * s, f, n)) for n, s, f in ((11, size, first), (23, fine_size, fine_first))]
    u, v = [], []
    for values, grid in pairs:
        cell = np.floor(x * 0.1 / grid.dx).astype(int) - grid.first
        u.append(np.array([values[j] if 0 <= j < grid.cells else 0 for j in cell]))
        v.append(np.array([values[: max(j, 0)].sum() * grid.dx for j in cell]))
    assert distances(*pairs[0], *pairs[1]) == pytest.approx(
        (0.1 * np.abs(u[0] - u[1]).sum(), np.abs(v[0] - v[1]).max())
    )


@pytest.mark.parametrize("example", [1, pytest.param(3, marks=pytest.mark.slow)])
def test_the_coarse_rows_of_the_papers_tables_are_matched(example):
    np.testing.assert_allclose(errors(example, GRIDS[:4]), PRINTED[example][:4], rtol=0, atol=TOLERANCE)


def test_the_command_gives_a_table_a_file_and_a_plot_with_first_order(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    changes = [
        "--set=model.flux=c * v",
        "--set=sweep.grid.c=[1, 2]",
        "--set=model.diffusion=0.1 * u",
        "--backend=numpy",
    ]
    ran = command(
        "converge",
        "example1",
        "--dx=0.02,0.01",
        "--reference=0.001",
        "--times=0.02",
        "--out=e.csv",
        "--plot=e.svg",
        *changes,
    )
    assert ran.exit_code == 0
    assert [line.split()[:2] for line in ran.stdout.splitlines()[2:]] == [["0.02", "0.02"], ["0.02", "0.01"]]
    rows = list(csv.DictReader((tmp_path / "e.csv").read_text().splitlines()))
    assert [(row["c"], row["dx"]) for row in rows] == [("1", "0.02"), ("1", "0.01"), ("2", "0.02"), ("2", "0.01")]
    assert [float(rows[i][name]) for i in (1, 3) for name in ("rate_u", "rate_v")] == pytest.approx([1] * 4, abs=0.2)
    assert "first order" in (tmp_path / "e.svg").read_text()


def test_a_studys_files_are_found_on_every_grid(tmp_path):
    (tmp_path / "u.csv").write_text("x,u\n0,1\n1,1")
    (tmp_path / "s.toml").write_text(
        'model={flux="v",diffusion="u"}\ninitial.file="u.csv"\ngrid.dx=0.02\ntime.end=0.01'
    )
    assert gpuagg.converge(tmp_path / "s.toml", backend="numpy")["dx"].to_numpy().tolist() == [0.32, 0.16, 0.08, 0.04]


@pytest.mark.parametrize(
    ("arguments", "named"),
    [({"dx": [0.1], "reference": 0.1}, "must be finer"), ({"dx": [0]}, "positive"), ({"times": "soon"}, "positive")],
)
def test_bad_grids_are_refused(arguments, named):
    with pytest.raises(gpuagg.GpuaggError, match=named):
        gpuagg.converge(study(), **arguments)


def test_quantiles_counted_in_bins_are_within_their_stated_error(monkeypatch):
    monkeypatch.setattr(quantiles, "_EXACT_VALUES", 0)
    values = np.maximum(np.random.default_rng(0).normal(np.arange(-2, 8), 1, (2001, 10)), 0)
    found = quantiles.column_quantiles(np.array_split(values, 7), values.shape, values.max(), [0.05, 0.5, 0.95])
    np.testing.assert_allclose(
        found, np.quantile(values, [0.05, 0.5, 0.95], axis=0), rtol=0.004, atol=1e-6 * values.max()
    )
