import numpy as np
import pytest
from matplotlib.figure import Figure

import gpuagg
from gpuagg.plot.spacetime import spacetime
from tests.support.studies import solve


def drawn(result, member=0):
    axes = Figure().add_subplot()
    spacetime(result, member, axes)
    return axes, axes.collections[0]


def test_the_picture_is_the_members_history_cropped_to_its_mass():
    result = solve("k * v * (C0 - v)", domain=[-9, 9], sweep={"grid": {"k": [1, 2]}})
    axes, mesh = drawn(result, 1)
    assert axes.get_xlim() == pytest.approx((0.1, 0.9), abs=0.06)
    assert axes.get_ylim() == (0, 0.1)
    assert (mesh.get_array() == result["u"][1].sel(x=slice(*axes.get_xlim())).to_numpy()).all()
    assert (axes.get_xlabel(), axes.get_ylabel(), axes.get_title()) == ("position $x$", "time $t$", "member 1: k = 2")


def test_a_fine_grid_is_averaged_down_and_keeps_its_mass():
    _, mesh = drawn(solve(dx=1e-5, save=[0]))
    assert mesh.get_array().shape[1] <= 2000
    assert (mesh.get_array() * np.diff(mesh.get_coordinates()[0, :, 0])).sum() == pytest.approx(2)


@pytest.mark.filterwarnings("ignore::gpuagg.GpuaggWarning")
def test_a_failed_member_is_labelled_or_refused():
    assert "mass_at_edge" in drawn(solve("9 * v", domain=[0, 1]))[0].get_title()
    with pytest.raises(gpuagg.GpuaggError, match="no data: its status is mass_at_edge"):
        drawn(solve(domain=[0.5, 1]))
