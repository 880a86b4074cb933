#!/bin/sh
# What a new user does first, at small size. Run it in an empty folder with fespde on the PATH.
set -eu
fespde --version
fespde examples allen_cahn_2d
mpirun -n 2 fespde run allen_cahn_2d.toml --out result --plot --quiet \
  --set space.cells=32 --set noise.modes=32 --set parameters.eps=0.06 --set sampling.paths=16
