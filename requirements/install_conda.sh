#!/bin/sh
# Usage: install_conda.sh VENV ENVIRONMENT_FILE. Makes a conda environment with fespde in it.
set -eu
case $1 in /*) venv=$1 ;; *) venv=$PWD/$1 ;; esac
packages=$2
. requirements/conda.sh
need_conda "The environment $1"

# The environment keeps the file that it was made from.
if ! cmp -s "$packages" "$venv/.environment.yml"; then
  if [ -e "$venv/.environment.yml" ] || [ -e "$venv/pyvenv.cfg" ]; then
    rm -rf "$venv"
  elif [ -e "$venv" ] && ! rmdir "$venv" 2>/dev/null; then
    echo "$1 was not made by make, or not finished. Remove it, or name another: make VENV=..." >&2
    exit 2
  fi
  echo "Installing the conda-forge packages of $packages into $1"
  trap 'rm -rf "$venv"' EXIT
  trap 'exit 130' INT TERM
  # In place of the channels in the user's own settings.
  CONDA_CHANNELS=conda-forge CONDA_ALWAYS_YES=true MAMBA_ALWAYS_YES=true \
    "$conda" env create --quiet --prefix "$venv" --file "$packages"
  "$venv/bin/python" requirements/like_a_venv.py
  cp "$packages" "$venv/.environment.yml"
  trap - EXIT
fi
sh requirements/install_checkout.sh "$venv"
