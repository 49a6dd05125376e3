#!/usr/bin/env bash
# sbatch scripts/slurm.sbatch case.toml
# If the job is pre-empted or runs out of time, submit it again: it resumes, on any number of ranks.
#SBATCH --job-name=fmmbie
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=32
#SBATCH --cpus-per-task=1
#SBATCH --mem-per-cpu=4G
#SBATCH --time=12:00:00
#SBATCH --requeue
#SBATCH --open-mode=append
set -euo pipefail

# Load the cluster's MPI module and activate the environment here.

case=${1:?give a case file}
export OMP_NUM_THREADS=$SLURM_CPUS_PER_TASK
launch=(srun --kill-on-bad-exit=1 --cpus-per-task="$SLURM_CPUS_PER_TASK")

"${launch[@]}" fmmbie doctor
"${launch[@]}" fmmbie solve "$case" --checkpoint "${case%.toml}.checkpoint" -o "${case%.toml}.h5"
