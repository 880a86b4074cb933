"""One SODE in both of its engines."""

import numpy as np

import fespde as fs


def opaque(function):
    """The same function of the state and the time, in a form that cannot be traced."""
    return lambda state, t: function(np.asarray(state, dtype=float), t)


def cubic(engine, initial=1):
    """dX = (X − X³) dt + X dW."""
    drift = "x - x**3" if engine == "compiled" else opaque(lambda x, t: x - x**3)
    return fs.SODE(drift, "x", initial)


def normal_increments(paths, steps, modes, t_end, seed=0):
    return np.random.default_rng(seed).normal(0, np.sqrt(t_end / steps), (paths, steps, modes))
