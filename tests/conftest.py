import gc
import os

import pytest
from hypothesis import HealthCheck, Phase, settings

# No test opens a window.
os.environ["MPLBACKEND"] = "agg"

# With so many modules loaded, collecting at the usual rate takes a twentieth of the time.
gc.set_threshold(20_000)

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=[HealthCheck.too_slow],
    phases=[Phase.explicit, Phase.generate],  # shrinking a failed run takes minutes
)
settings.load_profile("seeded")


@pytest.fixture(autouse=True, scope="session")
def _kernel_cache(tmp_path_factory):
    """One cache of kernels for the session, shared by its processes, and not the user's own."""
    folder = tmp_path_factory.getbasetemp()
    with pytest.MonkeyPatch.context() as patch:
        shared = folder.parent if "PYTEST_XDIST_WORKER" in os.environ else folder
        patch.setenv("GPUAGG_CACHE_DIR", str(shared / "kernels"))
        yield


@pytest.fixture(autouse=True, scope="session")
def _no_gpu_unless_asked(request):
    """The other tests mean the CPU by "auto", also on a machine with a GPU."""
    with pytest.MonkeyPatch.context() as patch:
        if not any(item.get_closest_marker("gpu") for item in request.session.items):
            patch.setenv("CUDA_VISIBLE_DEVICES", "")
        yield


@pytest.fixture(scope="module")
def without_spot_check():
    """For tests that make many tiny runs, beside which it is slow."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("gpuagg.api.running.spot_check", lambda *_: None)
        yield


@pytest.fixture(scope="session")
def client():
    """A real cluster of two worker processes, on loopback."""
    from distributed import Client, LocalCluster

    options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(**options) as cluster, Client(cluster, set_as_default=False) as client:
        yield client
