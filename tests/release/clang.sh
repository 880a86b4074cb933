#!/bin/sh
# Runs the tests marked `kernels` with Clang, and fails unless they have compiled every C file.
set -eu
cd "$(dirname "$0")/../.."
clang=$(command -v "${CLANG:-clang}") ||
  { echo "There is no ${CLANG:-clang}. Debian and Ubuntu: sudo apt install clang" >&2 && exit 2; }
"$clang" --version | head -n 1
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT

# A kernel's text comes on the standard input. This keeps a copy.
cat >"$scratch/clang" <<END
#!/bin/sh
case " \$* " in
  *" - "*) tee "$scratch/source.\$\$" | "$clang" "\$@" ;;
  *) exec "$clang" "\$@" ;;
esac
END
chmod +x "$scratch/clang"
CC=$scratch/clang FESPDE_CACHE=$scratch/cache OMP_NUM_THREADS=1 \
  pytest -q -n 2 --dist worksteal -m kernels "$@"

python - "$scratch" <<'END'
import sys
from pathlib import Path

compiled = "".join(file.read_text("utf-8") for file in Path(sys.argv[1]).glob("source.*"))
files = sorted(Path("fespde").rglob("*.[ch]"))
if missed := [str(file) for file in files if file.read_text("utf-8") not in compiled]:
    sys.exit(f"Clang never saw {', '.join(missed)}. Mark a test of each: pytest.mark.kernels.")
print(f"Clang compiled all {len(files)} C files.")
END
