"""Folders of a drift that reads a file. Release 0.1 wrote them, with this script and no argument.

With a folder's name it is carried on, first with another rate in the file and then with its own.
"""

import os
import sys
import warnings
from pathlib import Path

import numpy as np

import fespde as fs


def drift(x):
    return -float(Path("rate.txt").read_text()) * np.interp(x, [-50, 50], [-50, 50])


def job(name, paths):
    equation, case = fs.SODE(drift, "x/4", 1), {"t_end": 1, "out": name}
    if name == "converge":
        fs.convergence(equation, levels=[2, 4], reference=8, p=2, paths=paths, **case)
    elif name == "estimate":
        fs.estimate(equation, steps=4, observable="x", tolerance=0.1, pilot_paths=8, **case)
    else:
        fs.solve(equation, steps=8, paths=paths, keep_paths=0 if name == "moments" else 1, **case)


warnings.simplefilter("ignore")
for rate in ("1.001", "1") if sys.argv[1:] else ():
    Path("rate.txt").write_text(rate)
    try:
        job(sys.argv[1], 4)
        print("finished")
    except fs.InputError as error:
        print("refused" if "do not give the paths" in str(error) else error)
if not sys.argv[1:]:
    from fespde.driver import march, sampling

    Path("rate.txt").write_text("1")
    for each in ("run", "moments", "converge", "estimate"):
        job(each, 2)
    narrow = fs.SPDE("exp(-((x - 0.33)/0.002)**2)", 0, 0)
    fs.solve(narrow, fs.FiniteElements(fs.box([(0, 1)], 4)), t_end=0.5, steps=4, out="narrow")
    os.environ["FESPDE_CHECKPOINT_SECONDS"], sampling._BEAT_SECONDS = "0", 0
    advance = march.March._advance
    march.March._advance = lambda self, *rest: (
        sys.exit() if self.step == 5 else advance(self, *rest)
    )
    job("unfinished", 2)
