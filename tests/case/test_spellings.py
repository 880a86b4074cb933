"""A case file, as people save and type it, means the same."""

import codecs
import math
import re
import shutil

import pytest
from support.cases import FEM_CASE, ROOT, SPDE_CASE, edited, read

import fespde as fs

EQUATION = fs.SPDE(
    "(u - u**3) / eps**2", "u", "sin(pi*x)", fs.LaplacianNoise(4, 2.1), parameters={"eps": 0.5}
)
ARGUMENTS = {"t_end": 0.25, "steps": 10, "paths": 6, "seed": 1, "observables": {"mass": "u**2"}}
COMMENTED = SPDE_CASE.replace("Allen-Cahn", "Größe ± 5 µm, Allen–Cahn")

SAVED = {
    "as it is": SPDE_CASE,
    "byte-order mark": COMMENTED.encode("utf-8-sig"),
    "UTF-16": COMMENTED.encode("utf-16"),
    "UTF-16, big-endian": codecs.BOM_UTF16_BE + COMMENTED.encode("utf-16-be"),
    "UTF-16 without a mark": COMMENTED.encode("utf-16-le"),
    "UTF-32": COMMENTED.encode("utf-32"),
    "code page in a comment": COMMENTED.encode("cp1252"),
    "Shift JIS in a comment": SPDE_CASE.replace("Allen-Cahn", "表示").encode("shift_jis"),
    "CRLF": SPDE_CASE.replace("\n", "\r\n"),
    "CR": SPDE_CASE.replace("\n", "\r"),
    "no last line end": SPDE_CASE.rstrip(),
    "DOS end mark": SPDE_CASE + "\x1a",
    "no-break spaces": SPDE_CASE.replace(" = ", "\u00a0=\u00a0"),
    "Markdown fence": f"```toml\n{SPDE_CASE}```\n",
    "single quotes": SPDE_CASE.replace('"', "'"),
}
TYPED = [
    ("[equation]", "[Equation]"),
    ("steps", "STEPS"),
    ('"spectral"', '"Spectral"'),
    ('"laplacian"', '"ｌａｐｌａｃｉａｎ"'),
    ('kind = "laplacian"', ""),
    ("steps = 10", "steps = 1e1"),
    ("steps = 10", 'steps = "10"'),
    ("steps = 10", 'steps = "5/eps"'),
    ("0.25", ".25"),
    ("0.25", '"1/4"'),
    ("0.25", "25e−2"),
    ("0.5", '"1/2"'),
    ("u**3", "u^3"),
    ("u - u**3", "u − u³"),
    ("pi*x", "π·x"),
    ('"sin(pi*x)"', "“sin(pi*x)”"),
    ('observables = { mass = "u**2" }', '[output.observables]\nmass = "u**2"'),
]


def assert_is_the_case(case):
    assert case.equation.describe() == EQUATION.describe()
    assert case.space == fs.Spectral([(0, 1)], 8)
    assert case.arguments("time", "sampling", "output") == ARGUMENTS


@pytest.mark.parametrize("way", SAVED)
def test_saved(way):
    assert_is_the_case(read(SAVED[way]))


@pytest.mark.parametrize(("old", "new"), TYPED)
def test_typed(old, new):
    assert_is_the_case(read(edited(SPDE_CASE, old, new)))


@pytest.mark.parametrize("name", ["lambda", "beta", "gamma", "E", "N", "I", "S", "k", "ε"])
def test_a_parameter_may_have_any_name(name):
    assert read(re.sub(r"\beps", name, SPDE_CASE)).equation.b == EQUATION.b


def test_parameters_keep_their_letter_case():
    text = edited(SPDE_CASE, "eps = 0.5", 'eps = 0.5\nEps = "4*eps"')
    assert read(text).equation.parameters == {"eps": 0.5, "Eps": 2}
    assert read(text, "parameters.eps=2").equation.parameters == {"eps": 2, "Eps": 8}


def test_a_number_is_an_expression_and_a_formula_a_number():
    case = read(edited(edited(SPDE_CASE, '"u"', "0.5"), "[[0, 1]]", "[[−π, π]]"))
    assert float(case.equation.sigma) == 0.5
    assert case.space.box == ((-math.pi, math.pi),)


def test_a_hash_in_a_string_is_no_comment():
    case = read(edited(SPDE_CASE, "{ mass =", '{ "# of mass" ='))
    assert case.arguments("output")["observables"] == {"# of mass": "u**2"}


def test_a_long_seed_keeps_every_digit():
    seed = 2**64 - 1
    for written in (seed, f'"{seed}"'):
        assert read(edited(SPDE_CASE, "seed = 1", f"seed = {written}")).sampling()["seed"] == seed


@pytest.mark.parametrize("path", ['"../my meshes/línea 1.msh"', r"'..\my meshes\línea 1.msh'"])
def test_a_mesh_is_found_from_the_case_file(path, tmp_path):
    (tmp_path / "my meshes").mkdir()
    mesh = shutil.copy(ROOT / "meshes/interval.msh", tmp_path / "my meshes/línea 1.msh")
    text = edited(FEM_CASE, "box = [[0, 1]]\ncells = 8", f"mesh = {path}")
    expected = fs.FiniteElements(mesh).describe()
    assert read(text, name="my cases/a b.toml").space.describe() == expected
    typed_here = "space.mesh=my meshes/línea 1.msh"
    assert read(text, typed_here, name="my cases/a b.toml").space.describe() == expected


def test_set_changes_adds_and_removes_keys():
    case = read(
        SPDE_CASE,
        "time.steps=512",
        "Time.End = 2*eps",
        "equation.drift=c*u",
        "parameters.c=3",
        "space.box=[[0, 2]]",
        "output.observables.total=u",
        "output.keep-paths=2",
        "sampling.seed=",
        "study.p=",
    )
    assert case.arguments("time", "sampling", "output") == {
        "t_end": 1,
        "steps": 512,
        "paths": 6,
        "observables": {"mass": "u**2", "total": "u"},
        "keep_paths": 2,
    }
    assert case.equation.describe()["drift"] == "3*u"
    assert case.space.box == ((0, 2),)
    assert "study" not in case.document.tables
