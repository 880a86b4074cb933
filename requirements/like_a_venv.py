"""Make the conda environment that runs this usable without conda, as a virtual environment is."""

import sys
import sysconfig
import venv
from pathlib import Path
from types import SimpleNamespace

prefix = Path(sys.prefix)

# bin/activate, and its twins for other shells.
venv.EnvBuilder().setup_scripts(
    SimpleNamespace(
        env_dir=str(prefix),
        env_name=prefix.name,
        prompt=prefix.name if sys.version_info >= (3, 13) else f"({prefix.name}) ",
        bin_name="bin",
        bin_path=str(prefix / "bin"),
        env_exe=sys.executable,
    )
)

# FFCx looks for the compiler on the PATH, also when a user's own script compiles a form.
Path(sysconfig.get_path("purelib"), "environment_path.pth").write_text(
    "import os, sys; "
    "own, path = os.path.join(sys.prefix, 'bin'), os.environ.get('PATH', os.defpath); "
    "own in path.split(':') or os.environ.update(PATH=f'{own}:{path}'.rstrip(':'))\n"
)
