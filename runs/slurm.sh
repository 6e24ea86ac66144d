#!/usr/bin/env bash
# Usage: sbatch runs/slurm.sh PATH
# For a study, one run a job: sbatch --array=0-8 --ntasks=1 runs/slurm.sh PATH
#SBATCH --job-name=instanton
#SBATCH --ntasks=16
#SBATCH --time=04:00:00
#SBATCH --requeue
#SBATCH --open-mode=append

# Load your cluster's MPI module and activate your Python environment here.

# Stop ten minutes before the wall time. Exit status 75 asks for another turn.
srun spectral-instanton run "$@" --max-time 03:50:00 ${SLURM_ARRAY_TASK_ID:+--index "$SLURM_ARRAY_TASK_ID"}
status=$?
if [ "$status" -eq 75 ]; then
    scontrol requeue "$SLURM_JOB_ID"
fi
exit "$status"
