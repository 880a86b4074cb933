"""The finite-element space's choices."""

from enum import StrEnum


class EngineChoice(StrEnum):
    """How a step's SNES solve is evaluated."""

    AUTO = "auto"
    BATCHED = "batched"
    ASSEMBLED = "assembled"


class NoiseAt(StrEnum):
    """Where the increment ΔW is evaluated."""

    PROJECTION = "projection"
    QUADRATURE = "quadrature"


class Mass(StrEnum):
    """The mass matrix, and with it the rule for terms that have no derivative of v."""

    CONSISTENT = "consistent"
    LUMPED = "lumped"
