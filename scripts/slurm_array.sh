#!/usr/bin/env bash
#SBATCH --job-name=gpuagg
#SBATCH --time=04:00:00
#SBATCH --signal=B:TERM@120
#
# One part of a study for each job of an array, with no Dask cluster. Add --gpus=1 for a GPU in each.
#
#   sbatch --array=1-10 --cpus-per-task=8 slurm_array.sh STUDY FOLDER 10 [options of run]
#   gpuagg run STUDY -o all.zarr --reuse=FOLDER/{1..10}.zarr
#
# Submit it with gpuagg's environment active. Two minutes before the time limit a part saves its work.
# To go on with some parts, submit those again: --array=3,7.
set -euo pipefail
study=$1 folder=$2 parts=$3
shift 3
exec gpuagg run "$study" -o "$folder/$SLURM_ARRAY_TASK_ID.zarr" --part "$SLURM_ARRAY_TASK_ID/$parts" "$@"
