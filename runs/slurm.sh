#!/usr/bin/env bash
# Usage: sbatch runs/slurm.sh PATH
# For a study, one run a job: sbatch --array=0-8 --ntasks=1 runs/slurm.sh PATH
#SBATCH --job-name=instanton
#SBATCH --ntasks=16
#SBATCH --time=04:00:00
#SBATCH --signal=USR1@600
#SBATCH --requeue
#SBATCH --open-mode=append

# Load your cluster's MPI module and activate your Python environment here.
# If srun does not connect the ranks by default, name its plugin: export SLURM_MPI_TYPE=pmix, or pmi2.

# The signal stops the run ten minutes before the wall time. Exit status 75 asks for another turn.
# Under KillOnBadExit, the first task to leave with 75 would have the others killed, and srun would report the kill.
# --wait still ends the job a minute after a rank has crashed.
srun --kill-on-bad-exit=0 --wait=60 spectral-instanton run "$@" ${SLURM_ARRAY_TASK_ID:+--index "$SLURM_ARRAY_TASK_ID"}
status=$?
if [ "$status" -eq 75 ]; then
    # The plain number of an array's last task stands for the whole array.
    if [ -n "${SLURM_ARRAY_JOB_ID:-}" ]; then
        scontrol requeue "${SLURM_ARRAY_JOB_ID}_${SLURM_ARRAY_TASK_ID}"
    else
        scontrol requeue "$SLURM_JOB_ID"
    fi
fi
exit "$status"
