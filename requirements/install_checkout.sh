#!/bin/sh
# Usage: install_checkout.sh VENV. Installs this checkout in editable mode, and nothing else.
set -eu
"$1/bin/uv" pip install --quiet --python "$1/bin/python" --no-deps --no-build-isolation --editable .
# An editable install has no bytecode, and PYTHONDONTWRITEBYTECODE would keep it so.
"$1/bin/python" -m compileall -q fespde
