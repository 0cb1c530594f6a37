#!/usr/bin/env bash
#SBATCH --job-name=gpuagg
#SBATCH --time=04:00:00
#SBATCH --signal=B:TERM@120
#
# One run on a Dask cluster within one job, with a worker for each task. On GPUs, and on cores:
#
#   sbatch --nodes=2 --ntasks-per-node=4 --gpus-per-task=1 --cpus-per-task=4 slurm_job.sh STUDY STORE [options of run]
#   sbatch --ntasks=16 --cpus-per-task=4 slurm_job.sh STUDY STORE [options of run]
#
# Submit it with gpuagg's environment active, from a folder that all nodes share. Two minutes before the time limit
# the run saves its work, and the same command then goes on from there.
#
# Dask has no authentication by default: whoever reaches the scheduler can run code as you. Set DASK_INTERFACE
# to the job's private network (ib0, say), or set up Dask's TLS.
set -euo pipefail
study=$1 store=$2
shift 2

contact=$PWD/scheduler-$SLURM_JOB_ID.json
network=(--scheduler-file "$contact" --no-dashboard --dashboard-address 127.0.0.1:0)
[[ -z ${DASK_INTERFACE:-} ]] || network+=(--interface "$DASK_INTERFACE")
export DASK_LOGGING__DISTRIBUTED=${DASK_LOGGING__DISTRIBUTED:-warning}
rm -f "$contact"

# Runs Python code that has a `client` of the scheduler.
with_client() {
    python -c "
import sys
from distributed import Client
with Client(scheduler_file=sys.argv[1]) as client:
    $1" "$contact"
}

dask scheduler "${network[@]}" --port 0 &
scheduler=$!
trap 'kill $(jobs -p) 2>/dev/null || true; rm -f "$contact"' EXIT
until [[ -s $contact ]]; do
    kill -0 "$scheduler"
    sleep 1
done

# A job that has GPUs must not fall back on its cores. A GPU needs a second thread, to write while it marches.
cpus=${SLURM_CPUS_PER_TASK:-1}
backend=auto threads=$cpus
if [[ -n ${SLURM_JOB_GPUS:-}${SLURM_GPUS_PER_TASK:-} ]]; then
    backend=cupy threads=$((cpus > 2 ? cpus : 2))
fi
[[ " $* " == *" --backend"* ]] || set -- --backend "$backend" "$@"

# SLURM shows each task its own GPU. From SLURM 22.05 to 23.11.0, srun does not inherit --cpus-per-task.
srun --cpus-per-task="$cpus" dask worker "${network[@]}" --no-nanny --nthreads "$threads" &
workers=$!
address=$(with_client "client.wait_for_workers(${SLURM_NTASKS:-$SLURM_JOB_NUM_NODES}, timeout=600); print(client.scheduler.address)")

# The shell handles a signal only while it waits for a job in the background, and the signal ends that wait.
gpuagg run "$study" -o "$store" --scheduler "$address" "$@" &
run=$!
trap 'kill -TERM "$run" 2>/dev/null || true' TERM
while kill -0 "$run" 2>/dev/null; do
    wait "$run" || true
done
status=0
wait "$run" || status=$?

# Workers that are told to end leave no error in the log.
with_client "client.shutdown()" && wait "$workers" "$scheduler" || true
exit "$status"
