#!/bin/sh
# Builds the image, and runs the first job in it on two ranks as a user other than root.
set -eu
root=$(cd "$(dirname "$0")/../.." && pwd)
folder=$(mktemp -d)
trap 'rm -rf "$folder"' EXIT

"$root/docker/wheelhouse"
"$root/docker/build"

cp "$root/tests/release/job.sh" "$folder"
cd "$folder"
if [ "$(id -u)" = 0 ]; then
  # As under sudo, for a caller whom the image does not know.
  export SUDO_UID=4321 SUDO_GID=4321
  chown -R "$SUDO_UID:$SUDO_GID" .
fi
"$root/docker/run" sh job.sh
if find . ! -user "${SUDO_UID:-$(id -u)}" | grep .; then
  echo "These files do not belong to the caller." >&2
  exit 1
fi
PYTHONPATH=$root python "$root/tests/release/verify.py" .
