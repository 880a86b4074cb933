"""The PETSc options that a case file may set."""

import re

from fespde.errors import InputError
from fespde.expressions.source import shown

_SOLVER_OPTION = re.compile(r"-?(snes|ksp|pc|mat|mg|sub|npc)(_[a-z0-9]+)+")
# These import Python modules, load libraries, read files or hand the matrix to other programs.
_RUNS_CODE = re.compile(r"python|matlab|dll|saws|socket|draw|file|path|dir\b|load|dump|ooc")
# The value of one of these names a viewer, which is a file to write or a connection to open.
_VIEWER = re.compile(r"view|monitor|reason|converged_rate|test_|compare|report|log\b")
_WORDS = re.compile(r"[\w.,+-]*", re.ASCII)


def require_inert(options: object) -> None:
    """Refuse all but solver settings: through PETSc a case file could otherwise run code."""
    for written, value in options.items() if isinstance(options, dict) else ():
        name, text = written.lower(), str(value).lower()
        if isinstance(value, list | dict):
            fix = "Give one number, one word, or true."
        elif not _SOLVER_OPTION.fullmatch(name) or _RUNS_CODE.search(f"{name} {text}"):
            fix = "A case file runs no code and names no files. Set this option from Python."
        elif _VIEWER.search(name) and text not in ("true", ""):
            fix = "Give true, which prints to the terminal."
        elif not _WORDS.fullmatch(text):
            fix = "Give one number, one word, or true."
        else:
            continue
        raise InputError(
            f"petsc_options.{written} = {shown(value)} is not a solver setting. {fix}",
            "petsc_options",
        )
