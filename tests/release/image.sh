#!/bin/sh
# Builds the image, and runs the first job and a study in it on two ranks as a user other than root.
set -eu
root=$(cd "$(dirname "$0")/../.." && pwd)
folder=$(mktemp -d)
trap 'rm -rf "$folder"' EXIT

"$root/docker/download"
"$root/docker/build"

cp "$root/tests/release/job.sh" "$folder"
cd "$folder"
if [ "$(id -u)" = 0 ]; then
  # As under sudo, for a caller whom the image does not know.
  export SUDO_UID=4321 SUDO_GID=4321
  chown -R "$SUDO_UID:$SUDO_GID" .
fi
study="fespde converge allen_cahn_convergence.toml --quiet --set study.reference=256 --set sampling.paths=16"
"$root/docker/run" sh -ec "sh job.sh; fespde examples allen_cahn_convergence; mpirun -n 2 $study --out study"
if find . ! -user "${SUDO_UID:-$(id -u)}" | grep .; then
  echo "These files do not belong to the caller." >&2
  exit 1
fi
PYTHONPATH=$root python "$root/tests/release/verify.py" .
$study --out outside
python "$root/tests/release/compare.py" study outside
