#!/bin/sh
# Usage: install_wheels.sh VENV LOCK_FILE. Makes a virtual environment with fespde and these wheels.
set -eu
venv=$1
lock=$2

missing() {
  echo "fespde needs $1" >&2
  exit 2
}

# The wheel would overwrite that environment's petsc4py.
[ ! -d "$venv/conda-meta" ] ||
  missing "a folder for its wheels, and $venv holds a conda environment. Put micromamba, mamba or
conda on the PATH, remove that folder, or name another: make VENV=..."
[ "$(uname -sm)" = "Linux x86_64" ] ||
  missing "Linux on x86-64 for the DOLFINx wheel. Elsewhere install micromamba: see docs/install.md."
command -v "${CC:-cc}" >/dev/null ||
  missing "a C compiler. Debian and Ubuntu: sudo apt install build-essential"

python=
for candidate in "$venv/bin/python" ${PYTHON:-} python3 python3.12 python3.13 python3.14; do
  if "$candidate" -c 'import sys; sys.exit(sys.version_info < (3, 12))' 2>/dev/null; then
    python=$candidate
    break
  fi
done
[ -n "$python" ] || missing "Python 3.12 or newer. Install one (sudo apt install python3.12, or
pyenv install 3.12), or name yours: make PYTHON=/path/to/python3.12"
"$python" -c 'import os, sys, sysconfig as s; sys.exit(not os.path.exists(s.get_path("include") + "/Python.h"))' ||
  missing "Python's C headers, for compiling forms. Debian and Ubuntu: sudo apt install python3-dev"
"$python" -c 'import ctypes; ctypes.CDLL("libEGL.so.1")' 2>/dev/null ||
  missing "EGL, for pictures. Debian and Ubuntu: sudo apt install libegl1 libgl1-mesa-dri libglu1-mesa"

if [ ! -x "$venv/bin/uv" ] || [ "$python" != "$venv/bin/python" ]; then
  [ "$python" = "$venv/bin/python" ] || "$python" -m venv --clear "$venv" ||
    missing "Python's venv module. Debian and Ubuntu: sudo apt install python3-venv"
  "$venv/bin/python" -m pip install --quiet --require-hashes -r "$(dirname "$0")/installer.txt"
fi
echo "Installing the packages of $lock into $venv"
"$venv/bin/uv" pip install --quiet --python "$venv/bin/python" --compile-bytecode \
  --require-hashes -r "$lock"
sh requirements/install_checkout.sh "$venv"
