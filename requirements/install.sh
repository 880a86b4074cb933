#!/bin/sh
# Usage: [STACK=conda|wheel] install.sh VENV [benchmark]
# Makes the environment VENV with fespde in editable mode, and with the benchmarks' peers if asked.
set -eu
venv=$1
purpose=${2:-develop}
. requirements/conda.sh

case ${STACK:-} in
  conda) need_conda STACK=conda ;;
  wheel) conda= ;;
  "") [ -n "$conda" ] ||
    echo "No micromamba, mamba or conda is on the PATH, so DOLFINx comes from a community-built wheel." ;;
  *) echo "There is no STACK '$STACK'. Choose from: conda, wheel." >&2 && exit 2 ;;
esac

if [ -z "$conda" ]; then
  sh requirements/install_wheels.sh "$venv" "requirements/$purpose.txt"
else
  case $(uname -sm) in
    "Linux x86_64") packages=requirements/conda-linux-64.yml ;;
    *) packages=environment.yml ;;
  esac
  sh requirements/install_conda.sh "$venv" "$packages"
  if [ "$purpose" = benchmark ]; then
    # Only what the peers add, so that no wheel replaces a package of conda's.
    awk -F== 'NR == FNR { have[$1]; next } /^[a-z]/ { new = !($1 in have) } new' \
      requirements/runtime.txt requirements/benchmark.txt |
      "$venv/bin/uv" pip install --quiet --python "$venv/bin/python" --no-deps --require-hashes -r -
  fi
fi
