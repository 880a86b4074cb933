# Sourced by the other scripts. Sets `conda` to the first such program on the PATH, or to nothing.

conda=$(command -v micromamba || command -v mamba || command -v conda || true)

need_conda() {
  [ -n "$conda" ] && return
  echo "$1 needs micromamba, mamba or conda on the PATH: see docs/install.md." >&2
  exit 2
}
