"""Bad arguments get a message with the fix, and no file is made or lost."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from support.pictures import box, multiples, sode_solution

import fespde as fs
from fespde.runtime.files import replacing

FIELD = multiples(lambda t, x: t * x, box([(0, 1)], 4), times=(0, 0.5, 1))
ALONE = multiples(lambda t, x: t * x, box([(0, 1)], 4), factors=(1,))
SODE = sode_solution(np.ones((2, 2, 1)), (0, 1), ("x",))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: FIELD.plot("meen"), "Did you mean 'mean'"),
        (lambda: FIELD.plot("u.png"), r"plot\(file='u.png'\)"),
        (lambda: FIELD.plot(Path("u.gif")), r"plot\(file='u.gif'\)"),
        (lambda: FIELD.plot(file="u.mp4"), r"ends in \.png.*\.gif"),
        (lambda: FIELD.plot(time=0.7), "nearest saved times are 0.5 and 1"),
        (lambda: FIELD.plot(time=float("nan")), "not a finite number"),
        (lambda: FIELD.plot(path=3), "0 to 2 were"),
        (lambda: FIELD.plot("mean", path=1), "about all paths"),
        (lambda: FIELD.plot(limits=(1, 1)), "a low and a higher"),
        (lambda: FIELD.plot(limits=2), "a low and a higher"),
        (lambda: FIELD.plot("observables"), "no observable was recorded"),
        (lambda: ALONE.plot("deviation"), "paths = 2 or more"),
        (lambda: replace(FIELD, values=FIELD.values[:0]).plot("sample"), "keep_paths = 1"),
        (lambda: FIELD.export("u.vtk"), r"ends in \.vtkhdf, \.xdmf, \.csv"),
        (lambda: FIELD.export("u.csv"), "no observable was recorded"),
        (lambda: FIELD.export("a:b.xdmf"), "colon"),
        (lambda: SODE.export("u.xdmf"), "an SODE has no mesh"),
        (SODE.to_pyvista, "an SODE has no mesh"),
        (SODE.to_function, "an SODE has no mesh"),
    ],
)
def test_a_mistake_is_named_and_writes_nothing(call, message):
    with pytest.raises(fs.InputError, match=message):
        call()
    assert not list(Path().iterdir())


def test_a_place_that_cannot_be_written_is_named():
    Path("taken").write_text("kept")
    with pytest.raises(fs.InputError, match=r"'taken/u\.vtkhdf' cannot be written"):
        FIELD.export("taken/u.vtkhdf")
    assert Path("taken").read_text() == "kept"


def test_an_interrupted_write_leaves_the_earlier_file():
    def write_half():
        with replacing(Path("u.png")) as draft:
            draft.write_text("half")
            raise KeyboardInterrupt

    Path("u.png").write_text("earlier")
    with pytest.raises(KeyboardInterrupt):
        write_half()
    assert [file.read_text() for file in Path().iterdir()] == ["earlier"]
