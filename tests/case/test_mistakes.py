"""A mistake gets one line with the file, the key, the value and the fix, and status 2."""

import pickle
from pathlib import Path

import numpy as np
import pytest
from support.cases import FEM_CASE, SODE_CASE, SPDE_CASE, edited, fespde, overrides, written

import fespde as fs

# What is replaced, by what, and what the message must hold.
IN_AN_SPDE = [
    ("drift =", "drfit =", ":3: [equation] 'drfit'", "Did you mean 'drift'?"),
    ("[time]", "[tiem]", ":20: [tiem]", "Did you mean 'time'?"),
    ("[time]", "[[time]]", "[time] is not a table", "single brackets"),
    ("[time]", "[time", ":20: '[time'", "brackets"),
    ("[equation]", "", "[drift] is a key", "under [equation]"),
    ("eps**2", "esp**2", ":3: [equation] drift = '(u - u**3) / esp**2'", "Did you mean 'eps'?"),
    ('"u"', '"2u"', ":4: [equation] diffusion = '2u'", "write 2*u"),
    ('"u"', "u", ":4: 'diffusion = u'", 'diffusion = "u"'),
    ('"u"', '"u', ":4: 'diffusion = \"u'", "closing"),
    ('"u"', '["u", "u"]', "diffusion = ['u', 'u']", "Give a formula"),
    ('"u"', '"9**9**9**9"', "diffusion = '9**9**9**9'", "too large"),
    ('"u"', f'"{"sin(" * 300}u{")" * 300}"', ":4: [equation] diffusion", "deep"),
    ('"u"', f'"{"u+" * 6000}u"', ":4: [equation] diffusion", "10000 characters"),
    ('"u"', "[" * 50 + "]" * 50, ":4: [equation] diffusion", "nested too deeply"),
    ('"u"', "[" * 5000 + "]" * 5000, "the file", "nested too deeply"),
    ("sin(pi*x)", "sin(pi*y)", ":5: [equation] initial = sin(pi*y)", "Use only x"),
    ("sin(pi*x)", r"\sin(x)", ":5: ", "LaTeX"),
    ("eps = 0.5", "eps = NaN", ":8: [parameters] eps = nan", "such as 0.5"),
    ("eps = 0.5", "eps = 0.5\nx = 1", ":9: [parameters] x", "such as x0"),
    ('"laplacian"', '"laplace"', ":11: [noise] kind = 'laplace'", "'laplacian'"),
    ("modes = 4", "modes = -4", ":12: [noise] modes = -4", "1 or more"),
    ("decay = 2.1", 'decay = "2,1"', ":13: [noise] decay = '2,1'", "decimal point"),
    ("decay = 2.1", "length = 2", ":13: [noise] length = 2", "takes modes, decay"),
    ("decay = 2.1", "", ":10: [noise] decay is missing", "decay = 2"),
    ("[[0, 1]]", "[0, 1]", ":17: [space] box = [0, 1]", "Write [[0, 1]]"),
    ("[[0, 1]]", "[(0, 1)]", ":17: 'box = [(0, 1)]'", "Write box = [[0, 1]]"),
    ("modes = 8", "modes = 0", ":18: [space] modes = 0", "1 or more"),
    ("modes = 8", "modes = 1e11", "GB of memory", "Lower modes"),
    ("0.25", "0,25", ":21: 'end = 0,25'", "Write end = 0.25"),
    ("0.25", "nan", ":21: [time] end = nan", "such as 0.5"),
    ("0.25", "1/4", ":21: 'end = 1/4'", 'end = "1/4"'),
    ("0.25", "12:30:00", ":21: [time] end", "12:30:00"),
    ("steps = 10", "steps = 10.5", ":22: [time] steps = 10.5", "whole number"),
    ("steps = 10", "steps = 1.000", ":22: [time] steps = 1.000", "Write 1 or 1000"),
    ("steps = 10", "steps = 1,000", ":22: 'steps = 1,000'", "1 or 1000"),
    ("steps = 10", "steps = 1 000", ":22: 'steps = 1 000'", "Write steps = 1000"),
    ("steps = 10", "steps = 010", ":22: 'steps = 010'", "Write steps = 10"),
    ("steps = 10", "steps = 10;", ":22: 'steps = 10;'", "Write steps = 10."),
    ("steps = 10", "steps = 10 // ten", ":22: ", "Write steps = 10."),
    ("steps = 10", "steps = 0x" + "f" * 5000, ":22: [time] steps", "smaller"),
    ("steps = 10", "steps: 10", ":22: 'steps: 10'", "key = value"),
    ("steps = 10", "steps =", ":22: 'steps ='", "no value"),
    ("steps = 10", "", ":20: [time] steps is missing", "steps = 256"),
    ("steps = 10", "steps = 10\nsteps = 20", ":23: 'steps = 20'", "Keep one"),
    ("steps = 10", "steps = 10\nSteps = 20", "[time] steps is given twice", "Keep one"),
    ("steps = 10", "steps = 10\npaths = 3", ":23: [time] 'paths'", "under [sampling]"),
    ("paths = 6", "paths = -6", ":25: [sampling] paths = -6", "1 or more"),
    ("paths = 6", "paths = true", ":25: [sampling] paths = True", "whole number"),
    ("seed = 1", 'increments = "no.npy"', ":26: [sampling] increments = 'no.npy'", "numpy.save"),
    ('{ mass = "u**2" }', '["u**2"]', ":29: [output] observables", '{mass = "u**2"}'),
    ('{ mass = "u**2" }', '{"mass": "u**2"}', ":29: ", '{"mass" = "u**2"}'),
    ('"u**2" }', '"v**2" }', ":29: [output] observables.mass = 'v**2'", "use u"),
    ("[output]", "[output]\nframes = 11", ":29: [output] frames = 11", "10 or fewer"),
    ("[output]", "[output]\ntimes = 0.1, 0.2", ":29: ", "Write times = [0.1, 0.2]"),
    ("[output]", "[solver]\ntolerance = 5\n[output]", ":29: [solver] tolerance = 5", "1e-8"),
    ("[equation]", "[equation]\nboundary = 0", ":3: [equation] boundary = 0", "{ dirichlet = "),
    ('[space]\nmethod = "spectral"\nbox = [[0, 1]]\nmodes = 8', "", "[noise]", "[space]"),
]
IN_AN_SODE = [
    ('"x"\n', '[["x", 1], [1]]\n', ":3: [equation] diffusion = [['x', 1], [1]]", "every entry"),
    ('"x"\n', '["x", 1]\n', ":3: [equation] diffusion has 2 entries", "a list of 1"),
    ("x - x**3", "u - u**3", ":2: [equation] drift = 'u - u**3'", "add one for an SPDE"),
    ("initial = 1", "initial = [1, 2]", ":2: [equation] drift", 'variables = ["x", "y"]'),
    ("initial = 1", 'initial = 1\nboundary = "neumann"', ":5: [equation] boundary", "[space]"),
]
BOX = "box = [[0, 1]]\ncells = 8"
WITH_ELEMENTS = [
    ("cells = 8", "cells = -8", ":18: [space] cells = -8", "1 or more"),
    ("cells = 8", "cells = 1e12", "GB of memory", "cells"),
    (BOX, 'mesh = "no.msh"', ":17: [space] ", "'no.msh' does not exist"),
    (BOX, r'mesh = "C:\meshes\a.msh"', ":17: ", "with / between"),
    (BOX, r'mesh = "data\new.msh"', r":17: [space] mesh = 'data\new.msh'", "with / between"),
    ("box = [[0, 1]]", 'mesh = "a.msh"', ":18: [space] cells = 8", "Keep one"),
]


def refusal(*arguments):
    outcome = fespde(*arguments, status=2)
    [line] = outcome.err.splitlines()
    assert line.startswith("error: ")
    assert len(line) < 400
    assert not outcome.out
    assert not list(Path().rglob("*.json"))
    return line


@pytest.mark.parametrize(
    ("text", "old", "new", "place", "fix"),
    [
        pytest.param(text, *row, id=row[1][:30])
        for text, rows in (
            (SPDE_CASE, IN_AN_SPDE),
            (SODE_CASE, IN_AN_SODE),
            (FEM_CASE, WITH_ELEMENTS),
        )
        for row in rows
    ],
)
def test_in_the_file(text, old, new, place, fix):
    line = refusal("run", written(edited(text, old, new)))
    assert line.startswith("error: case.toml")
    assert place in line
    assert fix in line


@pytest.mark.parametrize(
    ("content", "fix"),
    [
        (b"", "is empty"),
        (b"\x89HDF\r\n\x1a\n\0 and so on", "not a case file"),
        (b"#" * 4_000_001, "at most 4 MB"),
        (SPDE_CASE.replace("u**3", "u³").encode("cp1252"), ":3: 'drift = \"(u - u?) / eps**2\"'"),
    ],
    ids=["empty", "binary", "huge", "code page"],
)
def test_a_file_that_cannot_be_read(content, fix):
    assert fix in refusal("check", written(content))


@pytest.mark.parametrize(
    ("words", "fix"),
    [
        ("rnu case.toml", "Did you mean 'run'?"),
        ("case.toml", "`fespde run case.toml`"),
        ("run", "CASE"),
        ("run cas.toml", "Did you mean 'case.toml'?"),
        ("run .", "Give a case file"),
        ("run case.toml --ot a", "Did you mean '--out'?"),
        ("run case.toml --out case.toml", "error: cannot write to the folder"),
        ("run case.toml --set steps=3", "--set time.steps=3"),
        ("run case.toml --set time.Step=3", "with --set: [time] 'Step' is not a key"),
        ("run case.toml --set time.steps=-3", "with --set: [time] steps = -3"),
        ("run case.toml --set parameters.esp=3", "Did you mean 'eps'?"),
        ("run case.toml --set time.steps=3 sampling.paths=3", "Repeat --set"),
        ("converge case.toml", "[study] levels is missing"),
        ("converge case.toml --set study.levels=4,8", "--set 'study.levels=[4,8]'"),
        ("converge case.toml --set study.levels=[4,4]", "[study] levels = [4, 4]"),
        ("converge case.toml --set study.levels=[4,8] --set sampling.increments=a", "Remove it"),
        ("estimate case.toml", "[estimate] observable is missing"),
        ("estimate case.toml --set estimate.observable=mas --set estimate.tolerance=1", "'mass'?"),
        (
            "estimate case.toml --set estimate.observable=u --set estimate.tolerance=0",
            "[estimate] tolerance = 0",
        ),
        ("plot nowhere", "nowhere is not a folder"),
        ("examples allen_cahn_2", "Did you mean 'allen_cahn_2d'?"),
    ],
)
def test_on_the_command_line(words, fix):
    written(SPDE_CASE)
    assert fix in refusal(*words.split())


def test_python_raises_the_same_message():
    with pytest.raises(fs.InputError) as caught:
        fs.SPDE("2u", 0, 0)
    line = refusal("run", written(SPDE_CASE), "--set", "equation.drift=2u")
    assert line == f"error: case.toml with --set: [equation] {caught.value}"


class Touch:
    """Unpickling it makes the file `ran`."""

    def __reduce__(self):
        return Path.touch, (Path("ran"),)


@pytest.mark.parametrize(
    "assignment",
    [
        "equation.drift=__import__('pathlib').Path('ran').touch()",
        "equation.initial=open('ran', 'w')",
        "parameters.eps=exec(chr(112))",
        "time.end=().__class__",
        'output.observables.mass=u*/ fopen("ran", "w"); /*',
        "sampling.increments=objects.npy",
        "sampling.increments=pickle.npy",
        "space.petsc_options.pc_type=Python",
        "space.petsc_options.snes_monitor_python=ran.py",
        "space.petsc_options.options_file=ran",
        "space.petsc_options.snes_view=ran",
        "space.petsc_options.ksp_monitor=ascii:ran",
        "space.petsc_options.pc_type=lu -snes_view ran",
    ],
)
def test_a_case_runs_no_code_and_writes_no_files(assignment):
    np.save("objects.npy", np.array([Touch()]))
    written(pickle.dumps(Touch()), "pickle.npy")
    table = assignment.partition(".")[0]
    assert f"[{table}]" in refusal("run", written(FEM_CASE), *overrides(assignment))
    assert not Path("ran").exists()
