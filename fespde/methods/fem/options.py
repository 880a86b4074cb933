"""The finite-element space's choices."""

from enum import StrEnum


class Engine(StrEnum):
    """How a step's SNES solve is evaluated."""

    AUTO = "auto"
    BATCHED = "batched"
    ASSEMBLED = "assembled"


class NoiseAt(StrEnum):
    """Where the increment ΔW is evaluated."""

    PROJECTION = "projection"
    QUADRATURE = "quadrature"
