import numpy as np
import pytest
from scipy.stats import kstest

import gpuagg
from gpuagg.model.noise import draws
from tests.support.wider import wider

pytestmark = pytest.mark.usefixtures("without_spot_check")

HUMP = {"density": "1 - x^2", "support": [-1, 1]}


def test_the_draws_are_uniform_and_independent_of_their_neighbours_and_of_other_seeds():
    rows = draws(np.array([[0.0], [1.0], [2.0], [0.5]]), np.arange(-5000, 5000))
    assert all(kstest(row, "uniform", (-1, 2)).pvalue > 0.01 for row in rows)
    assert np.abs(np.corrcoef([*rows, *np.roll(rows, 1, axis=1)]) - np.eye(8)).max() < 0.04


def test_the_draws_stay_the_same_in_every_release():
    def splitmix(z):
        z = (z ^ z >> 30) * 0xBF58476D1CE4E5B9 % 2**64
        z = (z ^ z >> 27) * 0x94D049BB133111EB % 2**64
        return z ^ z >> 31

    golden, key = 0x9E3779B97F4A7C15, 0xE220A8397B1DCDAF  # the first output of SplitMix64 from the seed 0
    expected = [(splitmix((key + golden * cell) % 2**64) >> 11) / 2**52 - 1 for cell in (-2, 0, 7)]
    assert draws(np.zeros(1), np.array([-2, 0, 7])).tolist() == expected


@pytest.mark.parametrize("initial", [HUMP, {"blocks": [[-1.01, 0.52, 2]]}, {"x": [-1, 0.3, 1], "u": [0, 2, 1]}])
def test_each_cell_is_multiplied_by_its_own_draw_in_any_window(initial):
    plain = gpuagg.run(wider(initial=initial, diffusion="u", save=[0]))["u"][0, 0]
    source = wider([-2, 9], initial=initial, diffusion="u", save=[0], noise="n", seed="s")
    noisy = gpuagg.run(source | {"sweep": {"grid": {"n": [0, 0.5], "s": [3, 4]}}}).sel(x=slice(-2, 3)).isel(time=0)
    for u, noise, seed in zip(noisy["u"], noisy["n"].data, noisy["s"].data, strict=True):
        np.testing.assert_allclose(u, plain[20:] * (1 + noise * draws(seed, np.arange(-40, 60))), atol=1e-12)


def test_all_schemes_solve_the_same_noisy_data():
    """Without forces it stays as it is, on finer cells and with particles too."""
    source = wider(initial=HUMP, dx=0.1, diffusion="max(u - 9, 0)", noise=0.5)
    for solver in ({"scheme": "finite_volume", "tolerance": 1e-3}, {"tolerance": 1e-3}, {}):
        u = gpuagg.run(source | {"solver": solver})["u"][0]
        assert abs(u[-1] - u[0]).sum() / u[0].sum() < 1e-3


def test_a_seed_without_noise_is_warned_of():
    with pytest.warns(gpuagg.GpuaggWarning, match="initial.seed has no effect"):
        gpuagg.Study(wider(seed=1))
