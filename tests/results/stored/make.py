"""Store the directories that every later release must open: `python tests/results/stored/make.py`.

Run it once for each new format version. Those of a version that was released are never made again.
"""

import shutil
import sys
import tempfile
from pathlib import Path

HERE = Path(__file__).parent
sys.path.insert(0, str(HERE.parents[1]))

from support.interruptions import held  # noqa: E402

from fespde.cli import main  # noqa: E402
from fespde.results.case import FORMAT_VERSION  # noqa: E402


def make(scratch):
    def command(kind, name, *options):
        case = HERE.parent / "cases" / f"{kind}.toml"
        return [kind, str(case), "--out", str(scratch / "out" / name), "--quiet", *options]

    assert main(command("run", "run")) == 0
    assert main(command("converge", "converge")) == 0
    assert main(command("estimate", "estimate", "--set", "estimate.tolerance=0.05")) == 0
    system = str(HERE.parent / "cases/system.toml")
    assert main(["run", system, "--out", str(scratch / "out/system"), "--quiet"]) == 0
    with held(command("run", "unfinished"), scratch / "notes", 26) as job:
        job.process.terminate()
        job.release()
        job.finish()
    extras = shutil.ignore_patterns("*.png", "*.pdf", "*.csv", "*.tex")
    shutil.copytree(scratch / "out", HERE / f"version-{FORMAT_VERSION}", ignore=extras)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        make(Path(folder))
