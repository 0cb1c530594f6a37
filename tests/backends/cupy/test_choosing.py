"""Which backend and which GPUs run, and what is said about it."""

import os
import re
import subprocess
import sys

import numpy as np
import pytest

import gpuagg
from gpuagg import GpuaggError, GpuaggWarning
from gpuagg.ensemble.batching import is_quick_on_cpu
from gpuagg.ensemble.executors.gpus import visible_gpus
from gpuagg.study.checked import check_study
from tests.backends.cupy.conftest import STANDIN
from tests.support.commands import command, needs_linux
from tests.support.studies import thresholds

pytestmark = pytest.mark.cuda_source

SWEEP = thresholds(uc=np.linspace(6, 14, 24).tolist(), domain=[-0.5, 1.5], end=0.3)


def run(folder, *options):
    return command("run", "example1", "-o", folder / "out.zarr", "--set", "grid.dx=0.02", *options)


def workers_of_the_sweep(log):
    """Pairs of a process and its GPU."""
    return {tuple(words[:2]) for words in map(str.split, log.read_text().splitlines()) if words[2] == "200"}


def test_auto_takes_a_working_gpu_and_says_why(standin, tmp_path):
    ran = run(tmp_path)
    assert ran.exit_code == 0
    assert "Using the cupy backend: Stand-in 0 passed the check against NumPy." in ran.stderr
    assert gpuagg.open(tmp_path / "out.zarr").attrs["backend"] == "cupy"


@pytest.mark.parametrize("cause", ["no GPU is visible", "CuPy is not installed"])
def test_without_a_gpu_auto_says_why_and_cupy_exits_with_2(standin, tmp_path, monkeypatch, cause):
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "")
    if "CuPy" in cause:
        monkeypatch.setitem(sys.modules, "cupy", None)
    refused = run(tmp_path, "--backend", "cupy")
    assert (refused.exit_code, list(tmp_path.iterdir())) == (2, [])
    assert cause in refused.stderr
    assert run(tmp_path).stderr.startswith(f"Using the cpu backend: {cause}")
    doctor = command("doctor")
    assert doctor.exit_code == 0
    assert cause in doctor.stdout


def test_a_gpu_with_wrong_results_is_not_trusted(standin, monkeypatch):
    monkeypatch.setenv("STANDIN_GPUS", "wrong")
    with pytest.warns(GpuaggWarning, match="Stand-in 0 gives wrong results"):
        assert gpuagg.run(thresholds()).attrs["backend"] == "cpu"
    with pytest.raises(GpuaggError, match="wrong results"):
        gpuagg.run(thresholds(), backend="cupy")


@pytest.mark.parametrize(
    ("fault", "solver"), [("particles", {"tolerance": 0.1}), ("float32", {"precision": "float32"})]
)
def test_the_check_covers_the_kernels_that_the_run_will_use(standin, monkeypatch, fault, solver):
    monkeypatch.setenv("STANDIN_GPUS", f"wrong {fault}")
    assert gpuagg.run(thresholds(end=0.01)).attrs["backend"] == "cupy"
    with pytest.warns(GpuaggWarning, match="gives wrong results"):
        assert gpuagg.run(thresholds(end=0.01, solver=solver)).attrs["backend"] == "cpu"


def test_auto_leaves_a_small_study_to_the_cpu(standin, monkeypatch, tmp_path):
    monkeypatch.setattr("gpuagg.ensemble.batching._START_SECONDS", 3.0)
    assert run(tmp_path).stderr.startswith("Using the cpu backend: the study is too small to gain from a GPU")
    assert not standin.launches
    assert not is_quick_on_cpu(check_study("threshold", {"grid.dx": 0.0002}), 8)


def test_a_busy_first_gpu_does_not_disable_the_next(standin, monkeypatch):
    monkeypatch.setenv("STANDIN_GPUS", "busy,good")
    with pytest.warns(GpuaggWarning, match="GPU 0 failed: cudaErrorDevicesUnavailable"):
        assert gpuagg.run(thresholds(end=0.01), workers=1).attrs["backend"] == "cupy"


def test_a_v100_under_cuda_13_is_told_to_use_cuda_12(standin):
    standin.machine.capability = 7, 0
    with pytest.raises(GpuaggError, match=r"compute capability 7\.0.*gpuagg\[cuda12\]"):
        gpuagg.run(thresholds(), backend="cupy")


def test_mig_slices_are_found_although_the_driver_counts_one(standin, monkeypatch, tmp_path):
    monkeypatch.setenv("STANDIN_GPUS", "good,good,good")
    standin.machine.most_counted, standin.machine.name = 1, "A100 MIG 1g.5gb"
    (tool := tmp_path / "nvidia-smi").write_text("#!/bin/sh\necho 'GPU 0 (UUID: GPU-a) (UUID: MIG-0) (UUID: MIG-1)'")
    monkeypatch.setenv("PATH", str(tmp_path))
    with pytest.warns(GpuaggWarning, match="only one is used"):
        assert visible_gpus() == ["0"]
    tool.chmod(0o755)
    assert visible_gpus() == ["MIG-0", "MIG-1"]
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "MIG-2,MIG-1")
    assert visible_gpus() == ["MIG-2", "MIG-1"]


def test_doctor_measures_the_speed_of_each_backend(trusted, monkeypatch):
    monkeypatch.setattr("gpuagg.cli.speed._SECONDS_EACH", 0.0)
    monkeypatch.setattr("gpuagg.cli.speed._CHANGES", {"grid.dx": 0.02, "time.end": 0.001, "time.save": 2})
    monkeypatch.setattr("gpuagg.cli.speed._SCHEMES", {"the paper's scheme": {}})
    monkeypatch.setattr("gpuagg.cli.doctor._findings", list)
    shown = command("doctor", "--speed").stdout
    assert re.search(
        r"the paper's scheme: [\d,.]+ members a second on .* cores?, [\d,.]+ on the GPU: [\d.,]+ times", shown
    )


def test_a_gpu_without_a_compiler_is_named(standin, monkeypatch):
    def missing(*_):
        raise RuntimeError("CuPy failed to load libnvrtc.so.13")

    monkeypatch.setattr(standin.RawModule, "get_function", missing)
    with pytest.raises(GpuaggError, match="failed to load libnvrtc"):
        gpuagg.run(thresholds(), backend="cupy")


def test_doctor_compares_each_gpu(standin, monkeypatch):
    monkeypatch.setenv("STANDIN_GPUS", "wrong,good")
    doctor = command("doctor")
    rows = {line[:16].strip(): line[16:] for line in doctor.stdout.splitlines()}
    assert doctor.exit_code == 1
    assert rows["GPU 0"].startswith("FAULT: Stand-in 0 gives wrong results")
    assert "differs from NumPy by" in rows["GPU 1"]
    assert rows["auto"].startswith("takes cupy: Stand-in 1")


def test_each_visible_gpu_that_works_gets_a_worker_also_from_a_script_without_a_guard(standin, tmp_path):
    script, log = tmp_path / "script.py", tmp_path / "log"
    script.write_text(
        "import gpuagg.ensemble.batching; gpuagg.ensemble.batching._START_SECONDS = 0\n"
        "import gpuagg.ensemble.executors; gpuagg.ensemble.executors.compare_devices = lambda *_: None\n"
        f"print('once'); gpuagg.run({SWEEP!r}, {str(tmp_path / 'out.zarr')!r})"
    )
    machine = {"STANDIN_GPUS": "good,good,wrong,good", "CUDA_VISIBLE_DEVICES": "3,2,1", "STANDIN_LOG": str(log)}
    ran = subprocess.run([sys.executable, script], env=os.environ | machine, capture_output=True, text=True)
    assert (ran.returncode, ran.stdout) == (0, "once\n"), ran.stderr
    assert "GPU 2 is left out: Stand-in 2 gives wrong results" in ran.stderr
    assert "the grid is too coarse" in ran.stderr
    assert len(ran.stderr.splitlines()) == 4, ran.stderr  # two for each warning
    processes, gpus = zip(*workers_of_the_sweep(log), strict=True)
    assert (len(set(processes)), sorted(gpus)) == (2, ["1", "3"])
    assert not any(os.path.exists(f"/proc/{process}") for process in processes)
    assert np.array_equal(gpuagg.open(tmp_path / "out.zarr")["u"], gpuagg.run(SWEEP, backend="cupy")["u"])


@needs_linux
def test_on_a_cluster_each_worker_picks_its_own_backend(tmp_path):
    from distributed import Client, LocalCluster

    loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=0, **loopback) as cluster, Client(cluster, set_as_default=False) as client:
        start = [sys.executable, "-m", "distributed.cli.dask_worker", cluster.scheduler_address, "--no-nanny"]
        start += ["--nthreads=1", "--host=127.0.0.1", "--dashboard-address=127.0.0.1:0"]
        shared = os.environ | {"PYTHONPATH": str(STANDIN), "STANDIN_LOG": str(tmp_path / "log")}
        workers = [subprocess.Popen(start, env=shared | {"CUDA_VISIBLE_DEVICES": gpu}) for gpu in ("0", "")]
        try:
            client.wait_for_workers(2, timeout=120)
            result = gpuagg.run(SWEEP, client=client)
            with pytest.raises(GpuaggError, match=r"on the worker .* no GPU is visible"):
                gpuagg.run(SWEEP, client=client, backend="cupy")
        finally:
            for worker in workers:
                worker.kill()
                worker.wait()
    assert result.attrs["backend"] == "cpu, cupy"
    assert workers_of_the_sweep(tmp_path / "log") == {(str(workers[0].pid), "0")}
    np.testing.assert_allclose(result["u"], gpuagg.run(SWEEP, backend="numpy")["u"], rtol=0, atol=1e-9)
