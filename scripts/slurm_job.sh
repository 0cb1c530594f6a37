#!/usr/bin/env bash
#SBATCH --job-name=gpuagg
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=4
#SBATCH --gpus-per-task=1
#SBATCH --cpus-per-task=4
#SBATCH --time=04:00:00
#
# sbatch scripts/slurm_job.sh STUDY STORE [options of gpuagg run]
#
# One Dask worker for each GPU. Submit it with gpuagg's environment active, from a folder that all nodes share.
# Dask has no authentication by default: whoever reaches the scheduler can run code as you. Set DASK_INTERFACE
# to the job's private network (ib0, say), or set up Dask's TLS.
set -euo pipefail
study=$1 store=$2
shift 2

contact=$PWD/scheduler-$SLURM_JOB_ID.json
network=(--scheduler-file "$contact" --no-dashboard --dashboard-address 127.0.0.1:0)
[[ -z ${DASK_INTERFACE:-} ]] || network+=(--interface "$DASK_INTERFACE")
rm -f "$contact"
trap 'kill $(jobs -p) 2>/dev/null; rm -f "$contact"' EXIT

dask scheduler "${network[@]}" --port 0 &
until [[ -s $contact ]]; do
    kill -0 $!
    sleep 1
done

# SLURM shows each task its own GPU. The threads overlap marching with writing.
# From SLURM 22.05 to 23.11.0, srun does not inherit --cpus-per-task.
cpus=${SLURM_CPUS_PER_TASK:-1}
srun --cpus-per-task="$cpus" dask worker "${network[@]}" --no-nanny --nthreads "$((cpus > 2 ? cpus : 2))" &

address=$(python - "$contact" "$SLURM_NTASKS" <<'PYTHON'
import sys
from distributed import Client

with Client(scheduler_file=sys.argv[1]) as client:
    client.wait_for_workers(int(sys.argv[2]), timeout=600)
    print(client.scheduler.address)
PYTHON
)
gpuagg run "$study" -o "$store" --scheduler "$address" --backend cupy "$@"
