"""Studies of SODEs against closed forms and against errors that are computed here."""

import math

import numpy as np
import pytest

import fespde as fs
from fespde.noise.brownian import BrownianPaths

pytestmark = pytest.mark.filterwarnings("ignore:.*(carry the moment|have not settled)")

CUBIC = fs.SODE("x - x**3", "x", 1)
CLOSED_FORM = {"exact": "exp(t/2 + W) / sqrt(1 + 2*I)", "integrals": {"I": "exp(t + 2*W)"}}
LINEAR = fs.SODE("-x", "x", 1)
GEOMETRIC = "x_0 * exp(W - 3*t/2)"


def norm(samples, p):
    return np.mean(samples**p, axis=0) ** (1 / p)


@pytest.mark.parametrize("exact", [GEOMETRIC, None])
def test_every_norm_is_what_numpy_computes_on_the_same_paths(exact):
    """Levels that do not halve, on a grid that is not dyadic, with the paper's formula for Y_t."""
    levels, fine, paths = [4, 6, 18], 180, 50
    case = {"t_end": 0.9, "levels": levels, "reference": fine, "paths": paths, "seed": 4}
    study = fs.convergence(LINEAR, **case, exact=exact, observables={"square": "x**2"})
    stream = BrownianPaths(4, 1, 0.9 / fine).stream(range(paths))
    motion = np.cumsum([np.zeros(paths), *(next(stream)[0].copy() for _ in range(fine))], axis=0).T
    times = np.linspace(0, 0.9, fine + 1)

    def process(steps):
        ratio, values = fine // steps, np.ones((paths, fine + 1))
        for start in range(0, fine, ratio):
            span, old = slice(start, start + ratio + 1), values[:, [start]]
            moved = motion[:, span] - motion[:, [start]]
            new = old * (1 + moved[:, -1:]) / (1 + 0.9 / steps)
            values[:, span] = old - (times[span] - times[start]) * new + old * moved
        return values

    truth = np.exp(motion - 1.5 * times) if exact else process(fine)
    for place, steps in enumerate(levels):
        between = np.abs(process(steps) - truth)
        errors = between[:, :: fine // steps]
        for p in (1, 3.5, 8):
            expected = {
                "e_max": norm(errors.max(axis=1), p),
                "max_e": norm(errors, p).max(),
                "final": norm(errors[:, -1], p),
                "sup": norm(between.max(axis=1), p),
            }
            found = {name: study.rate(p, name).errors[place] for name in study.norms}
            assert found == pytest.approx(expected, rel=1e-7)
        weak = np.mean(process(steps)[:, -1] ** 2 - truth[:, -1] ** 2)
        assert study.weak("square").errors[place] == pytest.approx(weak, rel=1e-6)


def test_each_observable_has_its_own_weak_error():
    observables = {"value": "x", "square": "x**2"}
    case = {"t_end": 1, "levels": [8, 16], "paths": 1, "exact": "exp(-t)"}
    study = fs.convergence(fs.SODE("-x", 0, 1), observables=observables, **case)
    for name, power in (("value", 1), ("square", 2)):
        expected = [(1 + 1 / n) ** (-n * power) - math.exp(-power) for n in case["levels"]]
        np.testing.assert_allclose(study.weak(name).errors, expected, rtol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("reference", [CLOSED_FORM, {}], ids=["closed form", "finer level"])
def test_multiplicative_noise_gives_order_one_half_at_grid_times_and_between(reference):
    study = fs.convergence(CUBIC, t_end=1, levels=[32, 64, 128], paths=2048, seed=1, **reference)
    for name in ("e_max", "sup"):
        order = study.order(2, name)
        # Up to 0.08 is the share of the terms of order 1 at these levels.
        assert order.low - 0.08 < 0.5 < order.high + 0.02
        assert order.high - order.low < 0.1
    assert study.guaranteed() == study.summary["orders"]["4"]["guaranteed"] == 0.5


def test_additive_noise_gives_order_one():
    equation = fs.SODE("x - x**3", 1, 1)
    order = fs.convergence(equation, t_end=1, levels=[32, 64, 128], paths=512, seed=1).order(2)
    assert 0.8 < order.low < order.high < 1.05


def geometric_errors(steps, s=0.5):
    """E (Y_M − X_1)² and E Y_M² − E X_1² for dX = −X dt + sX dW, X₀ = 1."""
    tau = 1 / steps
    own = ((1 + s * s * tau) / (1 + tau) ** 2) ** steps
    mixed = ((1 + s * s * tau) * math.exp(-tau) / (1 + tau)) ** steps
    true = math.exp(s * s - 2)
    return own - 2 * mixed + true, own - true


def test_the_intervals_of_real_paths_cover_the_true_errors_and_orders():
    """One large study, cut into 200 small ones. The truth is in closed form."""
    levels, equation = [4, 8, 16], fs.SODE("-x", "s*x", 1, parameters={"s": 0.5})
    case = {"t_end": 1, "levels": levels, "reference": 16, "p": 2, "paths": 200 * 128, "seed": 2}
    study = fs.convergence(
        equation, **case, exact="exp(s*W - (1 + s**2/2)*t)", observables={"square": "x**2"}
    )
    squares, weak = np.transpose([geometric_errors(steps) for steps in levels])
    order, hits = -np.polyfit(np.log(levels), np.log(squares) / 2, 1)[0], []
    for start in range(0, study.paths, 128):
        rows = {name: row[start : start + 128] for name, row in study.samples.items()}
        rate = fs.Convergence(study.summary, rows).rate(2, "final")
        hits.append(
            [
                rate.low[1] < math.sqrt(squares[1]) < rate.high[1],
                rate.order.low < order < rate.order.high,
            ]
        )
    assert 0.95 - np.mean(hits, axis=0).min() < 3 * math.sqrt(0.95 * 0.05 / 200)

    found = study.weak("square")
    assert (np.abs(found.errors - weak) < found.high - found.low).all()
    weak_order = -np.polyfit(np.log(levels), np.log(weak), 1)[0]
    assert abs(found.order.estimate - weak_order) < found.order.high - found.order.low < 0.1


@pytest.mark.parametrize(("s", "paths"), [(0.05, 256), (0.5, 32768)])
def test_the_intervals_allow_for_the_error_of_the_default_reference(s, paths):
    """With little noise or many paths, the reference's bias is most of the uncertainty."""
    levels, equation = [4, 8, 16], fs.SODE("-x", f"{s}*x", 1)
    case = {"t_end": 1, "levels": levels, "p": 2, "paths": paths, "seed": 2}
    study = fs.convergence(equation, **case, observables={"square": "x**2"})
    squares, weak = np.transpose([geometric_errors(steps, s) for steps in levels])
    for rate, errors in ((study.rate(2, "final"), np.sqrt(squares)), (study.weak("square"), weak)):
        order = -np.polyfit(np.log(levels), np.log(errors), 1)[0]
        assert rate.order.low < order < rate.order.high < rate.order.low + 0.15
        assert np.all((rate.low < errors) & (errors < rate.high))
        assert rate.errors[-1] < 0.98 * errors[-1], "what the reference hides"


def test_a_system_with_random_initial_values_and_two_motions():
    equation = fs.SODE(["-x", "0"], [["x", "0"], ["1", "2"]], ["1 + uniform(1)", 0], ["x", "y"])
    case = {"t_end": 1, "levels": [8, 16], "paths": 40, "seed": 1}
    both = fs.convergence(equation, **case, exact=["x_0 * exp(W1 - 3*t/2)", "W1 + 2*W2"])
    first = fs.convergence(LINEAR, **case, exact=GEOMETRIC)
    start = fs.solve(equation, t_end=1, steps=1, paths=40, seed=1).values[:, 0, 0]
    for row in ("backward_euler.8.sup", "backward_euler.16.largest"):
        np.testing.assert_allclose(both.samples[row], start * first.samples[row], rtol=1e-6)


def test_schemes_are_compared_on_the_same_paths_against_one_reference():
    case = {"t_end": 1, "levels": [16, 32], "paths": 64, "seed": 1}
    together = fs.convergence(CUBIC, **case, scheme=["tamed_euler", "backward_euler"])
    assert len(together.summary["solver"]["reference"]) == 1
    for scheme, guaranteed in (("tamed_euler", None), ("backward_euler", 0.5)):
        alone = fs.convergence(CUBIC, **case, scheme=scheme)
        assert together.order(scheme=scheme) == alone.order()
        assert together.guaranteed(scheme=scheme) == guaranteed
        assert min(together.seconds_per_path(scheme)) > 0
    assert together.order(scheme="tamed_euler") != together.order(scheme="backward_euler")
