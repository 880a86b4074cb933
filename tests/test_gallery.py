"""Each script of the gallery, as `fespde examples` copies it, at a small size."""

import re
import runpy
from pathlib import Path

import numpy as np
import pytest
from support.cases import ROOT, fespde, in_a_fresh_folder  # noqa: F401

NUMBER = re.compile(r"(-?[\d.]+)(?: ± ([\d.]+))?")

# The sizes, the known values, and what the discretisation may add to four standard errors.
QUICK = {
    # The kernel's modes and the mesh each lose under 1 % of the trace.
    "bracket": ({"t_end": 5, "paths": 32}, [0.5286], 0.01),
    # Euler's error is s²|u_xx| √(τ/2) ≈ 4e-4, where |u_xx| < 2.
    "burgers_transport": ({"cells": 256, "steps": 4000}, None, 0.002),
    # An interface's width, 2√2, is a third of a domain's, and lowers the exponent by up to as much.
    "coarsening": ({"side": 64, "t_end": 300, "paths": 8}, [1 / 3], 0.11 * 0.5),
    # The waves beyond n cells have the variance 1/(2π²n).
    "gibbs_measure": ({"cells": 16, "steps": 1600, "paths": 128}, [0.86581], 0.004),
    # The width has settled to 1 %. The trapezoidal rule keeps the law up to a share of about τ/2.
    "kpz": ({"steps": 500, "paths": 32}, [2 * 0.9813, 64 / 24], [0.1, 0.1]),
    # The implicit drift damps by ω²τ/2.
    "kubo_oscillator": ({"steps": 2000, "paths": 2000}, [-0.6005, 0.0856], 0.007),
    # P1 errs by about (μh)²/12 for h = 0.05.
    "l_shaped_membrane": ({}, [9.6397238], 0.02),
    # A hit is seen up to τ = 0.02 late, and h² = 0.0004 moves it by as much.
    "metastable_bump": ({"cells": 1600, "steps": 3000}, [55.9279], 0.04),
    # Order 1 in τ = 0.1 and order 2 in h = 0.4, on a front of width 2√2.
    "nagumo_front": ({"cells": 150, "steps": 400, "paths": 256}, [0.3536, 0.32], [0.007, 0.007]),
    # The stencil is FiPy's, but its points lie half a cell away and its steps differ: 3 %.
    "pfhub_manufactured": ({}, [6.75e-3, 1.39e-3], [2e-4, 4e-5]),
    # Plain DOLFINx is 0.2 % from MEMPHIS at t = 10, and converged runs are 1.7 % from it at t = 20.
    "pfhub_spinodal": ({"modes": 64, "steps": 80}, [317.02, 304.08, 206.0], [0.1, 0.6, 6]),
    # The degrees from 15 on have 0.2 % of the variance, and P1 loses (h/ℓ)²/12 of it.
    "sphere": ({"modes": 225, "steps": 8, "paths": 256}, [6.940], 0.1),
    # A correction of the prefactor by 1 + 2ε/ΔW would lower the slope by 0.07.
    "switching": ({"inverses": (4, 8), "t_end": 100, "paths": 256}, [0.5], 0.07),
    # The slowest mode has settled to exp(−5), and the noise's modes hold all but 0.1 %.
    "turing_pattern": ({"t_end": 240}, None, 0.003),
    # The waves beyond n cells have the variance 1/(0.2π²n).
    "white_noise_heat": ({"cells": 128, "steps": 200, "paths": 1000}, [0.348942], 0.004),
}


def printed(name, capsys, **sizes):
    """The script's values, their standard errors, and the known values."""
    fespde("examples", name)
    script = runpy.run_path(f"{name}.py")
    script["report"](script["simulate"](**sizes))
    assert Path(f"{name}.png").stat().st_size > 20_000
    _, found, known = (line.partition(": ")[2] for line in capsys.readouterr().out.splitlines())
    values, errors = np.array([(a, b or 0) for a, b in NUMBER.findall(found)], float).T
    return values, errors, np.array(known.split(", "), float)


@pytest.mark.slow
@pytest.mark.parametrize("name", QUICK)
def test_the_number_is_the_known_one(name, capsys):
    sizes, expected, bias = QUICK[name]
    values, errors, known = printed(name, capsys, **sizes)
    assert expected is None or known == pytest.approx(expected, rel=2e-3)
    assert np.all(abs(values - known) < 4 * errors + bias), (values, errors)
    assert np.all(errors < 0.1 * abs(known).max()), "the band says little"


def test_every_script_is_tested_and_shown():
    page = (ROOT / "docs/gallery.md").read_text("utf-8")
    scripts = {file.stem: file.read_text("utf-8") for file in ROOT.glob("demos/gallery/*.py")}
    assert set(scripts) == set(QUICK)
    for name, text in scripts.items():
        assert f"[{text.splitlines()[0].strip('"')}](../demos/gallery/{name}.py)" in page
        assert (ROOT / f"docs/figures/gallery/{name}.jpg").stat().st_size < 60_000
        assert "\nSource: " in text
        assert re.findall(r"^(?:from|import) (fespde\S*)", text, re.MULTILINE) == ["fespde"]
