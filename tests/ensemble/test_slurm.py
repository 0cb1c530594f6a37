"""The manual's recipes on a real SLURM of one node, which `scripts/platforms/slurm.sh` starts on loopback."""

import os
import re
import shutil
import signal
import subprocess
import sys
import tempfile
import threading
import warnings
from pathlib import Path

import pytest
import xarray as xr

import gpuagg
from tests.support.commands import command, wait_until
from tests.support.stores import CHANGES, ENDLESS, SMALL, facts, unbroken

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(not shutil.which("sbatch"), reason="needs Debian's slurmctld, slurmd, slurm-client and munge"),
]

SCRIPTS = Path(__file__).parents[2] / "scripts"


@pytest.fixture(scope="module")
def slurm():
    # A socket's path must be short.
    with tempfile.TemporaryDirectory() as folder, pytest.MonkeyPatch.context() as patch:
        patch.setenv("SLURM_CONF", f"{folder}/slurm.conf")
        patch.setenv("PATH", str(Path(sys.executable).parent), prepend=os.pathsep)
        patch.setenv("DASK_INTERFACE", "lo")
        try:
            subprocess.run([SCRIPTS / "platforms/slurm.sh", folder], check=True)
            yield
            subprocess.run(["scancel", "--me"], check=True)
            wait_until(lambda: not subprocess.check_output(["squeue", "--noheader"]))
        finally:
            for file in Path(folder).glob("*.pid"):
                os.kill(int(file.read_text()), signal.SIGKILL)


@pytest.fixture(autouse=True)
def _in_a_shared_folder(slurm, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def submitted(*arguments):
    return subprocess.Popen(["sbatch", "--wait", "--output=log", "--open-mode=append", *map(str, arguments)])


def test_one_job_on_cores_ends_with_a_clean_log():
    assert submitted("--ntasks=2", SCRIPTS / "slurm_job.sh", SMALL[0], "out.zarr", *SMALL[3:]).wait(600) == 0
    xr.testing.assert_allclose(gpuagg.open("out.zarr"), unbroken(), atol=1e-9)
    log = Path("log").read_text()
    assert "32 done, 0 failed" in log
    assert not re.search("Killed|Terminated|error:|ERROR|Traceback|WARNING", log), log
    assert not list(Path().glob("scheduler-*"))


@pytest.mark.parametrize(
    ("script", "store"),
    [(["slurm_job.sh", "out.zarr"], "out.zarr"), (["slurm_array.sh", ".", 1], "1.zarr")],
    ids=["one job", "an array"],
)
def test_the_signal_before_the_time_limit_saves_the_work(script, store):
    options = [word for word in ENDLESS[1:] if "workers" not in word]
    job = submitted("--array=1", "--cpus-per-task=2", SCRIPTS / script[0], ENDLESS[0], *script[1:], *options)
    wait_until(Path(store, "status/c.0").exists, 300)
    subprocess.run(["scancel", "--me", "--batch", "--signal=TERM"], check=True)
    assert job.wait(120) == 130
    assert "with 1 checkpoint of the work under way" in Path("log").read_text()
    assert facts(store)["done"] == 1


def test_an_array_of_parts_is_joined():
    assert submitted("--array=1-3", SCRIPTS / "slurm_array.sh", SMALL[0], "parts", 3, *SMALL[1:]).wait(600) == 0
    joined = command("run", *SMALL, "-o", "all.zarr", *(f"--reuse=parts/{k}.zarr" for k in (1, 2, 3)))
    assert (joined.exit_code, "Solving" in joined.stderr) == (0, False)
    xr.testing.assert_identical(gpuagg.open("all.zarr"), unbroken())


def test_a_batch_outlives_many_jobs_of_dask_jobqueue():
    from dask_jobqueue import SLURMCluster
    from distributed import Client

    changes = CHANGES | {"sweep.grid": {"uc": [9], "a0": [1]}, "grid.dx": 0.005, "time.end": 3}
    study, checkpoint, ended = gpuagg.Study("threshold", changes), Path("out.zarr/.checkpoint-0/state.zip"), []
    loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    worker = {"nanny": False, "worker_extra_args": ["--host=127.0.0.1", "--no-dashboard"]}

    def end_a_job_after_each_checkpoint():
        while len(ended) < 6:
            before = checkpoint.exists() and checkpoint.stat().st_mtime_ns
            wait_until(lambda before=before: checkpoint.exists() and checkpoint.stat().st_mtime_ns != before)
            subprocess.run(["scancel", "--me", "--full", "--signal=KILL"], check=True)
            wait_until(lambda: not subprocess.check_output(["squeue", "--noheader"]))
            ended.append(subprocess.run(["sbatch"], input=cluster.job_script(), text=True, check=True))

    with (
        SLURMCluster(cores=1, memory="2GB", job_mem="1M", scheduler_options=loopback, **worker) as cluster,
        Client(cluster, set_as_default=False) as client,
        warnings.catch_warnings(),
    ):
        warnings.filterwarnings("ignore", ".* no workers")
        cluster.scale(jobs=1)
        threading.Thread(target=end_a_job_after_each_checkpoint, daemon=True).start()
        result = gpuagg.run(study, "out.zarr", "numpy", client=client, checkpoint=0.5)
    assert len(ended) == 6
    xr.testing.assert_allclose(result["u"], gpuagg.run(study)["u"], atol=1e-7)
