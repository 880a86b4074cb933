"""The tables of a case file, and the keys that each may have."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Key:
    """One key of a table."""

    example: str
    """A typical value, which the message that asks for a missing key shows."""
    numeric: bool = False
    """Whether it holds numbers, each of which may be a formula such as "2*pi"."""
    counts: bool = False
    """Whether its numbers are counts, so that 1.000 may well mean a thousand."""
    argument: str | None = None
    """The name of its Python argument, if that differs from the key."""


def _number(example: object, argument: str | None = None) -> Key:
    """A key that holds real numbers."""
    return Key(str(example), numeric=True, argument=argument)


def _count(example: object) -> Key:
    """A key that holds whole numbers."""
    return Key(str(example), numeric=True, counts=True)


PARAMETERS = "parameters"
"""The one table whose keys are names that the user chooses."""

TABLES: dict[str, dict[str, Key]] = {
    "equation": {
        "drift": Key('"u - u**3"'),
        "diffusion": Key('"1"'),
        "initial": Key('"0"'),
        "auxiliary": Key('{ mu = "c**3 - c - laplace(c)" }'),
        "diffusivity": Key("1"),
        "boundary": Key('"neumann"'),
        "calculus": Key('"stratonovich"'),
        "shared_noise": Key("true"),
        "variables": Key('["x", "y"]'),
    },
    PARAMETERS: {},
    "noise": {
        "kind": Key('"laplacian"'),
        "modes": _count(64),
        "decay": _number(2),
        "length": _number(0.1),
        "variance": _number(1),
        "smoothness": _number(1.5),
        "kernel": Key('"exp(-r)"'),
        "spectrum": Key('"(1 + k**2)**-2"'),
        "eigenvalues": Key('"1/k**2"'),
        "eigenfunctions": Key('["sqrt(2)*sin(pi*x)"]'),
    },
    "space": {
        "method": Key('"fem"'),
        "box": _number([[0, 1], [0, 1]]),
        "cells": _count(64),
        "mesh": Key('"domain.msh"'),
        "modes": _count(32),
        "engine": Key('"auto"'),
        "petsc_options": Key('{ ksp_type = "cg" }'),
        "mass": Key('"lumped"'),
        "noise_at": Key('"projection"'),
        "ranks_per_path": _count(1),
    },
    "time": {
        "end": _number(1, "t_end"),
        "steps": _count(256),
        "step_size": _number(0.01),
        "scheme": Key('"backward_euler"'),
    },
    "solver": {"tolerance": _number(1e-8), "max_iterations": _count(200)},
    "sampling": {
        "paths": _count(64),
        "seed": _count(1),
        "first_path": _count(0),
        "increments": Key('"increments.npy"'),
        "start": Key('"results/first"'),
        "batch_size": _count(16),
    },
    "output": {
        "frames": _count(16),
        "times": _number([0.1, 0.25]),
        "keep_paths": _count(4),
        "observables": Key('{ mass = "u**2" }'),
    },
    "study": {
        "refine": Key('"time"'),
        "levels": _count([16, 32, 64, 128]),
        "reference": _count(2048),
        "reference_scheme": Key('"milstein"'),
        "exact": Key('"exp(W - t/2)"'),
        "integrals": Key('{ I = "exp(W)" }'),
        "p": _number([2, 4, 8]),
        "scheme": Key('["backward_euler", "tamed_euler"]'),
    },
    "sweep": {"parameter": Key('"eps"'), "values": _number([0.1, 0.2, 0.4])},
    "estimate": {
        "observable": Key('"mass"'),
        "tolerance": _number(1e-3),
        "method": Key('"multilevel"'),
        "max_levels": _count(12),
        "max_seconds": _number(3600),
        "pilot_paths": _count(64),
    },
}
TABLES["compare"] = {
    "schemes": Key('["backward_euler", "milstein"]'),
    "relative_error": _number(0.01),
    **{name: key for name, key in TABLES["study"].items() if name not in ("refine", "scheme")},
}


def argument_name(table: str, key: str) -> str:
    """The name that the Python functions have for a key."""
    return TABLES[table][key].argument or key
