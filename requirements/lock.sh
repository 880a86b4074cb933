#!/bin/sh
# Pin every package with its hashes. Pins that stand are kept; pass --upgrade to move them.
set -eu
cd "$(dirname "$0")/.."
lock() {
  name=$1
  shift
  uv pip compile pyproject.toml requirements/tools.in --quiet --generate-hashes --no-header \
    --no-annotate --python-version 3.12 --extra fenicsx --output-file "requirements/$name.txt" "$@"
}
lock develop --extra test "$@"
lock runtime --constraints requirements/develop.txt "$@"
lock benchmark --extra benchmark "$@"
echo uv | uv pip compile - --quiet --generate-hashes --no-header --no-annotate \
  --output-file requirements/installer.txt "$@"
