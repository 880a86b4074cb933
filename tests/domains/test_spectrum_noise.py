"""Noises given by a spectrum, and correlation lengths for each axis."""

import numpy as np
import pytest

import fespde as fs
from fespde.cli.case import read_case
from fespde.mesh.box import Kind
from fespde.noise.covariance import Axis
from fespde.noise.laplacian import BoxDomain
from fespde.noise.spectrum import SpectrumModes
from fespde.runtime.ranks import Ranks

SQUARE = [(0, 1), (0, 1)]
BAND = "where(k > 9 and k < 10, 3, 0)"  # on the unit interval, the third sine alone


def basis(noise, bounds, kind=Kind.DIRICHLET):
    return noise.basis(BoxDomain(np.array(bounds, float), kind))


def covariance(modes, p, q):
    return (modes.evaluate(p) * modes.evaluate(q)) @ modes.eigenvalues


def test_the_inverse_square_gives_the_brownian_bridge():
    modes = basis(fs.SpectrumNoise("k**-2", 200), [(0, 1)])
    p, q = np.array([[0.2], [0.5]]), np.array([[0.7], [0.6]])
    assert covariance(modes, p, q) == pytest.approx([0.2 * 0.3, 0.5 * 0.4], abs=2e-5)
    kept = np.sum(1 / (np.pi * np.arange(1, 201)) ** 2)
    assert modes.dropped_trace == pytest.approx(1 - 6 * kept, rel=1e-5)


@pytest.mark.parametrize(
    "noise",
    [
        fs.SpectrumNoise("2*pi*0.002*exp(-k**2/2)", 1500, length=(0.1, 0.02)),
        fs.SpectrumNoise(
            lambda k_x, k_y: 0.004 * np.pi * np.exp(-((0.1 * k_x) ** 2 + (0.02 * k_y) ** 2) / 2),
            1500,
        ),
    ],
)
def test_an_anisotropic_gaussian_spectrum_has_the_gaussian_covariance(noise):
    modes = basis(noise, SQUARE, Kind.PERIODIC)
    gaps = np.array([[0, 0], [0.1, 0], [0, 0.02], [0.2, 0.02]])
    found = covariance(modes, np.full((4, 2), 0.3), 0.3 + gaps)
    assert found == pytest.approx(np.exp(-np.array([0, 1, 1, 5]) / 2), abs=1e-4)
    assert 0 < modes.dropped_trace < 1e-4


def test_a_kernel_has_a_length_for_each_axis():
    modes = basis(fs.KernelNoise("gaussian", 60, length=[2, 0.25]), SQUARE)
    gaps = np.array([[0.5, 0], [0, 0.5]])
    found = covariance(modes, np.full((2, 2), 0.2), 0.2 + gaps)
    assert found == pytest.approx(np.exp([-1 / 32, -2]), abs=1e-5)
    assert fs.KernelNoise("gaussian", 4, length=2).describe()["length"] == 2.0


def test_a_far_band_is_found_and_fewer_modes_are_the_first():
    far = basis(fs.SpectrumNoise("where(abs(k_x - 700*pi) < 1 and k_y < 7, 1, 0)", 2), SQUARE)
    assert far.numbers.tolist() == [[699, 0], [699, 1]]
    assert far.dropped_trace == 0
    few, many = (basis(fs.SpectrumNoise("k**4*exp(-k/4)", n), SQUARE) for n in (7, 50))
    assert np.array_equal(few.numbers, many.numbers[:7])


@pytest.mark.parametrize("spectrum", [1, "k**-2", "1/(k**2*log(k))", "exp(-k_x)"])
def test_an_infinite_trace_has_no_dropped_share(spectrum):
    assert basis(fs.SpectrumNoise(spectrum, 8), SQUARE).dropped_trace is None


@pytest.mark.parametrize("engine", ["batched", "assembled", None])
def test_a_band_has_its_variance_with_every_method(engine):
    space = fs.FiniteElements(fs.box([(0, 1)], 64), engine) if engine else fs.Spectral([(0, 1)], 8)
    equation = fs.SPDE(0, 1, 0, fs.SpectrumNoise(BAND, 2), diffusivity=0)
    observables = {"third": "u*sqrt(2)*sin(3*pi*x)", "square": "u**2"}
    run = fs.solve(equation, space, t_end=1, steps=1, paths=400, seed=1, observables=observables)
    third, square = (run.observables[name][:, -1] for name in observables)
    assert third**2 == pytest.approx(square, rel=1e-4)
    assert square.mean() == pytest.approx(3, rel=4 * np.sqrt(2 / 400))


def test_check_judges_the_full_series():
    def holds(spectrum):
        equation = fs.SPDE(0, 1, 0, fs.SpectrumNoise(spectrum, 4))
        found = fs.check(equation, fs.Spectral([(0, 1)], 8), t_end=1, steps=4).findings
        return [each.holds for each in found if each.name in ("B3", "full_trace", "full_H1")]

    assert holds("k**-4") == [True, True, True]
    assert holds("k**-2") == [True, True, None]


@pytest.mark.parametrize(
    ("spectrum", "length", "message"),
    [
        ("k**-2", 1, "is inf at k = 0"),
        ("cos(k)", 1, "not negative"),
        ("exp(-k_y)", 1, "uses k_y, but the box is 1D"),
        ("exp(-k)", (1, 2), "is for 2D, but the domain is 1D"),
        ("k", 1, "still rises"),
        (0, 1, "is 0 at every wave number"),
    ],
)
def test_a_bad_spectrum_is_refused(spectrum, length, message):
    axes = (Axis(0, 1, Kind.NEUMANN),)
    with pytest.raises(fs.InputError, match=message):
        SpectrumModes.of(fs.SpectrumNoise(spectrum, 4, length=length), axes, most_tried=2**17)


def test_it_is_refused_off_a_box():
    equation = fs.SPDE(0, 1, 0, fs.SpectrumNoise(BAND, 2))
    for run in (fs.solve, fs.check):
        with pytest.raises(fs.InputError, match="SpectrumNoise needs a box"):
            run(equation, fs.FiniteElements("meshes/l_shape.msh"), t_end=1, steps=1)


def test_a_study_of_the_modes_sees_the_dropped_variance():
    equation = fs.SPDE(0, 1, 0, fs.SpectrumNoise("k**-4", 64), diffusivity=0)
    study = fs.convergence(
        equation, fs.Spectral([(0, 1)], 64), t_end=1, steps=1, paths=200, seed=1,
        refine="noise", levels=[4, 8, 16], reference=64,
    )  # fmt: skip
    tails = [np.sum(np.arange(n + 1.0, 65) ** -4) for n in (4, 16)]
    # The error at 4 modes has about 4.5 degrees of freedom, so 2.4 % over 200 paths.
    assert study.order(2).estimate == pytest.approx(
        np.log(tails[0] / tails[1]) / np.log(16), abs=0.08
    )


def test_a_case_file_gives_the_same_noise(tmp_path):
    text = "[equation]\ndrift = 0\ndiffusion = 1\ninitial = 0\n[parameters]\na = 2\n[noise]\n"
    text += 'kind = "spectrum"\nspectrum = "k**-a"\nmodes = 4\nlength = [1, "1/2"]\n'
    text += "[space]\nbox = [[0, 1], [0, 1]]\ncells = 4\n[time]\nend = 1\nsteps = 1\n"
    (tmp_path / "case.toml").write_text(text)
    noise = read_case(tmp_path / "case.toml", [], Ranks()).equation.noise
    assert noise.describe() == fs.SpectrumNoise("k**-2", 4, length=(1, 0.5)).describe()
