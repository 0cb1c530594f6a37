import pytest
import xarray as xr

import gpuagg
from tests.support.interrupting import in_small_pieces, run_with_kills
from tests.support.stores import contents
from tests.support.studies import thresholds

pytestmark = pytest.mark.usefixtures("without_spot_check")


@pytest.mark.parametrize("solver", [{}, {"scheme": "lagrangian", "particles": 30}], ids=["paper", "particles"])
def test_a_gpu_goes_on_from_its_own_checkpoint_to_the_bit_and_from_a_cpu_s(device, tmp_path, monkeypatch, solver):
    in_small_pieces(monkeypatch, 7)
    source = thresholds(uc=[7], a0=[0.05, 0.1], domain=[-0.2, 1.2], save=7, end=0.04, solver=solver)
    expected = gpuagg.run(source, tmp_path / "whole", "cupy", workers=1).load()
    assert run_with_kills(source, tmp_path / "broken", ["cupy"])[2] >= 2
    assert contents(tmp_path / "broken") == contents(tmp_path / "whole")
    mixed = run_with_kills(source, tmp_path / "mixed", ["cupy", "numpy"])[0]
    xr.testing.assert_allclose(mixed["u"], expected["u"], rtol=0, atol=1e-9)
