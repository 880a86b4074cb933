#!/bin/bash
# The droplet on 128³ cells, as one path split over 32 ranks:  sbatch demos/droplet_3d.slurm
# A starting point: it has not been run on a cluster. docs/mpi.md explains each line.
#SBATCH --job-name=droplet
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=16
#SBATCH --mem-per-cpu=3G
#SBATCH --time=02:00:00
#SBATCH --signal=TERM@120

set -euo pipefail

# Activate here an environment whose DOLFINx and mpi4py use the cluster's MPI.
export OMP_NUM_THREADS=1
out="${OUT:-results/droplet_3d_128}"

# Two minutes before the limit the ranks get SIGTERM, save their work and stop.
# Submitted again, the job carries on, with any number of ranks.
srun python demos/droplet_3d.py --cells 128 --out "$out"
