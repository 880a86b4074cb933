"""Random parameters and sweeps in case files, on several ranks and across an interruption."""

import numpy as np
import pytest
from support import interruptions, mpi
from support.spaces import space

import fespde as fs
from fespde.cli import main

FIELD = """
[equation]
drift = "b*u - u**3"
diffusion = "a*u"
initial = "a*sin(pi*x)"
diffusivity = "a/4"
[parameters]
a = "0.5 + uniform(0)"
b = "a*normal(0)"
[noise]
modes = 3
decay = 2
[space]
box = [[0, 1]]
cells = 8
[time]
end = 0.25
steps = 4
[sampling]
paths = 3
"""
SWEPT = """
equation = { drift = "-rate*x", diffusion = "s", initial = 1 }
parameters = { a = 1, rate = "2*a", s = "1 + uniform(0)" }
time = { end = "1/a", steps = 64 }
sampling = { paths = 40, seed = 3 }
output = { observables = { first = "x" } }
sweep = { parameter = "a", values = [1, "1/2"] }
"""


@pytest.mark.slow
def test_ranks_that_split_a_mesh_draw_the_same_values(tmp_path):
    (tmp_path / "case.toml").write_text(FIELD)
    split = ("--set", "space.ranks_per_path=2")
    mpi.run("-m", "fespde", "run", "case.toml", *split, ranks=2, cwd=tmp_path)
    found = fs.load(tmp_path / "results/case")
    random = {"a": "0.5 + uniform(0)", "b": "a*normal(0)"}
    noise = fs.LaplacianNoise(3, 2)
    equation = fs.SPDE("b*u - u**3", "a*u", "a*sin(pi*x)", noise, "a/4", parameters=random)
    alone = fs.solve(equation, space("batched", 8), t_end=0.25, steps=4, paths=3)
    np.testing.assert_array_equal(found.parameters["b"], alone.parameters["b"])
    np.testing.assert_allclose(found.values[:, -1], alone.values[:, -1], atol=1e-7)


@pytest.mark.slow
def test_a_killed_sweep_is_finished_by_two_ranks_and_every_key_follows(tmp_path):
    (case := tmp_path / "case.toml").write_text(SWEPT)
    command = ["sweep", case, "--out", out := tmp_path / "out"]
    with interruptions.held(command, tmp_path / "notes", 100, interval=0) as job:
        job.process.kill()
    assert (out / "a=1.0/summary.json").exists()
    assert [*(out / "a=0.5/checkpoints").iterdir()]
    with pytest.raises(fs.InputError, match="unfinished"):
        fs.load(out)
    assert mpi.run("-m", "fespde", *command, ranks=2).stdout.count("Sweep of a") == 1
    for a, found in zip([1, 0.5], fs.load(out).observables["first"], strict=True):
        equation = fs.SODE(f"-{2 * a}*x", "s", 1, parameters={"s": "1 + uniform(0)"})
        alone = fs.solve(equation, t_end=1 / a, steps=64, paths=40, seed=3)
        np.testing.assert_allclose(found, alone.values[:, -1, 0], atol=1e-12)
    assert (out / "sweep.csv").read_text().startswith("a,first mean,first standard error\n1.0,")
    assert (out / "sweep.png").exists()


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ("time.end=s", "[time] end = 's' uses the random parameter s"),
        ("sweep.parameter=rat", "[sweep] parameter = 'rat' is not in [parameters]. Did you mean"),
        ("sweep.values=[1, 0]", "divides by zero"),
        ("sampling.seed=2*a", "seed depends on a"),
        ("sweep.values=", "[sweep] values is missing"),
    ],
)
def test_mistakes(change, words, tmp_path, capsys):
    (case := tmp_path / "case.toml").write_text(SWEPT)
    assert main(["sweep", str(case), "--set", change, "--out", str(tmp_path / "out")]) == 2
    assert words in capsys.readouterr().err
    assert not (tmp_path / "out").exists()
