#!/bin/bash
# A whole study in one Slurm allocation. With relia on the PATH:
#     sbatch allocation.sbatch study.toml --cluster srun.toml
# Submitting it again resumes the study, and so does a requeue.
#SBATCH --job-name=relia
#SBATCH --ntasks=64
#SBATCH --time=08:00:00
#SBATCH --requeue
#SBATCH --open-mode=append

# For mpi.toml, put mpirun in the place of srun.
exec srun relia run "$@"
