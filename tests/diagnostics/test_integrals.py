"""[output.integrals], from the study to every command that takes a diagnostic."""

import csv

import numpy as np
import pytest
import xarray as xr
from scipy.special import xlogy

import gpuagg
from gpuagg import GpuaggError, GpuaggWarning
from gpuagg.ensemble import solve
from tests.support.commands import command
from tests.support.stores import facts
from tests.support.studies import dx_of, study, thresholds

pytestmark = pytest.mark.usefixtures("without_spot_check")

INTEGRALS = {"moment": "x^2 * u", "entropy": "u * log(u)", "occupied": "u > 0.5", "mixed": "a0 * v / C0 + time * x"}
SOLVERS = [{}, {"precision": "float32"}, {"scheme": "lagrangian", "particles": 60}, {"tolerance": 0.05}]


def with_integrals(source, integrals=INTEGRALS, **output):
    return source | {"output": {"integrals": integrals, **output}}


def by_their_definition(result):
    u, x, dx = result["u"], result["x"], dx_of(result)
    v = (u.cumsum("x") - u / 2) * dx
    mixed = result["a0"] * v / 2 + result["time"] * x
    formulas = {"moment": x**2 * u, "entropy": xlogy(u, u), "occupied": u > 0.5, "mixed": mixed}
    return xr.Dataset({name: values.sum("x").transpose("member", "time") * dx for name, values in formulas.items()})


def assert_right(result, expected):
    for name, values in by_their_definition(expected).items():
        np.testing.assert_allclose(result[name], values, rtol=1e-10, atol=1e-12, err_msg=name)


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    """Without u."""
    path = tmp_path_factory.mktemp("integrals") / "out.zarr"
    gpuagg.run(with_integrals(thresholds(), variables=["peak", "moment"]), path)
    return path


@pytest.mark.parametrize("backend", ["numpy", "cpu"])
@pytest.mark.parametrize("solver", SOLVERS)
def test_an_integral_is_the_sum_over_the_stored_cells(solver, backend):
    result = gpuagg.run(with_integrals(thresholds(uc=[6], solver=solver)), backend=backend)
    assert result["moment"].dims == ("member", "time")
    assert_right(result, result)


def test_the_variance_of_a_heat_kernel_grows_as_2_d_t():
    initial = {"density": "exp(-x^2 / 0.02) / sqrt(0.02 * pi)", "support": [-1, 1]}
    source = study("0", "D * u", initial=initial, sweep={"grid": {"D": [0.1, 0.3]}})
    result = gpuagg.run(with_integrals(source, {"variance": "x^2 * u"}, variables=[]))
    # Cell averages taken at the centres add dx^2 / 12.
    np.testing.assert_allclose(result["variance"], 0.01 + 2 * result["D"] * result["time"] + 0.01**2 / 12, rtol=1e-6)
    assert set(result) == {"variance", "status", "dt", "steps"}


def test_a_parameter_may_appear_in_an_integral_alone():
    source = study(initial={"blocks": [[0, 1, 2]]}, sweep={"grid": {"p": [1, 2, 3]}})
    result = gpuagg.run(with_integrals(source, {"norm": "u^p"}, variables=["peak"]))
    assert result["norm"][:, 0].data == pytest.approx([2, 4, 8])
    assert gpuagg.history(result, 2)["norm"].data == pytest.approx(result["norm"].data[2:])
    assert (
        gpuagg.converge(with_integrals(source, {"norm": "u^p"}), dx=[0.02], reference=0.01)["error_u"].notnull().all()
    )


@pytest.mark.parametrize("name", ["shape", "collapsed", "fault", "μ"])
def test_an_integral_may_have_a_name_that_is_only_used_inside(name):
    result = gpuagg.run(with_integrals(study(solver={"tolerance": 0.05}), {name: "3 * u"}))
    np.testing.assert_allclose(result[name], 6)


def test_a_failed_member_has_nan_and_no_warning_of_its_own():
    source = study("c * v - (1 - v)^2", domain=[0, 1], sweep={"grid": {"c": [0, 9]}})
    with pytest.warns(GpuaggWarning) as caught:
        result = gpuagg.run(with_integrals(source, {"total": "u"}))
    np.testing.assert_allclose(result["total"][:, -1], [2, np.nan])
    assert ["members failed" in str(warning.message) for warning in caught] == [True]


def test_a_formula_without_a_value_is_named():
    with pytest.warns(GpuaggWarning, match=r"output\.integrals\.inverse is not a finite number .* and 5 more"):
        gpuagg.run(with_integrals(thresholds(), {"inverse": "1 / u", "sound": "where(u > 0, 1 / u, 0)"}))


@pytest.mark.parametrize(
    ("integrals", "message"),
    [
        ({"peak": "u"}, "already uses the name 'peak'"),
        ({"Time": "u"}, "already uses the name 'time'"),
        ({"a": "u", "A": "u"}, "already uses the name 'a'"),
        ({"uc": "u"}, "with output.integrals.uc, a swept parameter cannot be named 'uc'"),
        ({"a/b": "u"}, "cannot be an integral's name"),
        ({"nul": "u"}, "no folder on Windows"),
        ({"a": "u * (x"}, r"output\.integrals\.a: "),
        ({"a": "u * t"}, "'t' has no value.*For the time, write time"),
        ({"a": "u / peak"}, "cannot be named 'peak'"),
        ({"a": ["u"]}, "must be a formula"),
        ("x^2 * u", "must be a table"),
    ],
)
def test_a_bad_integral_is_refused(integrals, message):
    with pytest.raises(GpuaggError, match=message):
        gpuagg.Study(with_integrals(thresholds(), integrals))


def test_an_empty_table_changes_nothing():
    assert gpuagg.Study(with_integrals(study(), {})).to_dict() == gpuagg.Study(study()).to_dict()


def test_a_store_has_them_in_format_3_and_history_agrees(store):
    assert (facts(store)["format_version"], "x^2 * u" in command("info", store).stdout) == (3, True)
    whole = gpuagg.history(store, range(6))
    assert_right(gpuagg.open(store), whole)
    assert_right(whole, whole)


def test_export_plot_and_sensitivity_take_them(store, tmp_path):
    assert command("export", store, "-o", tmp_path / "all.csv").exit_code == 0
    with open(tmp_path / "all.csv", newline="") as file:
        exported = [float(row["entropy"]) for row in csv.DictReader(file)]
    assert exported == gpuagg.open(store)["entropy"][:, -1].to_numpy().tolist()
    assert command("plot", store, "-o", tmp_path / "map.png", "--kind=phase", "--diagnostic=entropy").exit_code == 0
    assert "Sobol indices of entropy" in command("sensitivity", store, "--of=entropy").stdout


def test_sensitivity_knows_an_integral_that_varies_by_the_solvers_error_alone():
    # The centre of mass stays where it is, whatever A is.
    result = gpuagg.run(with_integrals(thresholds(), {"first_moment": "x * u"}))
    with pytest.raises(GpuaggError, match="does not vary"):
        gpuagg.sensitivity(result, result["first_moment"].isel(time=-1))


def test_a_store_with_another_formula_is_not_resumed(store):
    with pytest.raises(GpuaggError, match=r"output\.integrals\.moment: the store has 'x\^2 \* u'"):
        gpuagg.run(with_integrals(thresholds(), INTEGRALS | {"moment": "x^3 * u"}, variables=["peak"]), store)


@pytest.mark.parametrize("old_integrals", [{}, {"moment": "x^4 * u", "mixed": INTEGRALS["mixed"]}])
def test_reuse_measures_new_and_changed_integrals_on_the_old_u(old_integrals, tmp_path, monkeypatch):
    gpuagg.run(with_integrals(thresholds(), old_integrals), tmp_path)
    wider = with_integrals(thresholds(domain=[-2, 3]))
    expected = gpuagg.run(wider)
    monkeypatch.delattr(solve, "start_march")
    assert_right(gpuagg.run(wider, reuse=tmp_path), expected)


def test_without_u_another_window_keeps_only_integrals_that_vanish_in_empty_cells(store, monkeypatch):
    wider = thresholds(domain=[-2, 3])
    with pytest.warns(GpuaggWarning, match=r"changes the integral mixed\. Set grid\.domain"):
        solved = gpuagg.run(with_integrals(wider, variables=[]), reuse=store)
    with pytest.warns(GpuaggWarning, match="it lacks other"):
        gpuagg.run(with_integrals(wider, {"other": "u"}, variables=[]), reuse=store)
    vanishing = {name: formula for name, formula in INTEGRALS.items() if name != "mixed"}
    monkeypatch.delattr(solve, "start_march")
    copied = gpuagg.run(with_integrals(wider, vanishing, variables=[]), reuse=store)
    xr.testing.assert_allclose(copied[list(vanishing)], solved[list(vanishing)])
