"""Store what commit 7dc0ee8 gives for the programs: `python tests/released/make.py`.

It takes that commit from the history, so it gives the same numbers whatever the working tree holds.
"""

import json
import lzma
import signal
import sys
import tarfile
import tempfile
import time
import warnings
from contextlib import suppress
from pathlib import Path

import numpy as np
from history import SECOND, unpacked

sys.path.insert(0, str(unpacked(SECOND)))

from numbers_of import numbers_of
from programs import READINGS, RUNS, STUDIES

import fespde as fs

STORED = Path(__file__).with_name("stored")
EXTRAS = (".png", ".pdf", ".csv", ".tex")


def interrupt(step):
    if step.number == 2:
        signal.raise_signal(signal.SIGINT)
        # That release looks for a signal ten times a second.
        time.sleep(0.2)


def record(name, folder):
    """Run one program, leave its result directories in `folder`, and return what it gives."""
    if name in READINGS:
        return {"numbers": listed(READINGS[name]())}
    call = (RUNS | STUDIES)[name]()
    with warnings.catch_warnings(record=True, action="always") as caught:
        result = call(out=folder / "finished")
    found = {"numbers": listed(result)}
    if name in RUNS:
        found["engine"] = result.summary["solver"]["engine"]
        found["warnings"] = [str(w.message) for w in caught if w.category is fs.FespdeWarning]
        with suppress(KeyboardInterrupt), warnings.catch_warnings(action="ignore"):
            call(out=folder / "unfinished", callback=interrupt)
        assert any(folder.glob("unfinished/checkpoints/*.h5")), name
    return found


def listed(result):
    return {name: np.asarray(each, float).tolist() for name, each in numbers_of(result).items()}


def anonymous(member):
    if member.name.endswith(EXTRAS):
        return None
    return member.replace(mtime=0, uid=0, gid=0, uname="", gname="", deep=False)


if __name__ == "__main__":
    assert Path(fs.__file__).is_relative_to(unpacked(SECOND))
    with tempfile.TemporaryDirectory() as scratch:
        records = {}
        for name in RUNS | STUDIES | READINGS:
            print(name, flush=True)
            records[name] = record(name, Path(scratch, name))
        (STORED / "records.json.xz").write_bytes(lzma.compress(json.dumps(records).encode()))
        with tarfile.open(STORED / "folders.tar.xz", "w:xz") as archive:
            for name in RUNS | STUDIES:
                archive.add(Path(scratch, name), name, filter=anonymous)
