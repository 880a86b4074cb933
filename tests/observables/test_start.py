"""Going on from a solution, its values at points, and `step_size`."""

import numpy as np
import pytest
from support import mpi
from support.spaces import METHODS, each_method, space
from support.systems import EQUATIONS

import fespde as fs
from fespde.cli import main

WELLS, MOTION = fs.SODE("x - x**3", 1, -1), fs.SODE(0, 1, 0)
RING = fs.SPDE("u - u**3", 1, "sin(2*pi*x)", fs.WhiteNoise(), boundary="periodic")
HEAT = fs.SPDE(0, 0, "cos(pi*x)", boundary="neumann", diffusivity="1/pi**2")


@each_method
def test_three_parts_equal_one_unbroken_run(method, tmp_path):
    observables = {
        "average": fs.TimeAverage("u**2", start=0.1),
        "hit": fs.HittingTime(fs.Probe("u", 0.5), above=0.5, censored=True),
    }
    run, on = {"step_size": 0.05, "seed": 3, "observables": observables}, space(method, 8)
    whole = fs.solve(RING, on, t_end=0.9, paths=range(2, 13), **run)
    fs.solve(RING, on, t_end=0.3, paths=range(2, 13), out=tmp_path, **run)
    second = fs.solve(RING, on, t_end=0.7, start=fs.load(tmp_path), **run)
    third = fs.solve(RING, on, t_end=0.9, start=second, batch_size=4, **run)
    assert third.times.tolist() == [0.7, 0.9]
    np.testing.assert_allclose(third.values[:, -1], whole.values[:, -1], atol=1e-6)
    for name, rows in whole.observables.items():
        np.testing.assert_allclose(third.observables[name][:, -1], rows[:, -1], atol=1e-6)


def test_time_and_auxiliary_fields_go_on_with_other_parameters():
    def system(a):
        return fs.System(
            {"u": "v"}, {"u": 0}, auxiliary={"v": "a*t"}, boundary="neumann", parameters={"a": a}
        )

    run = {"step_size": 0.5, "scheme": "crank_nicolson"}
    first = fs.solve(system(2), space("spectral", 0), t_end=1, **run)
    second = fs.solve(system(4), space("spectral", 0), t_end=2, start=first["u"], **run)
    np.testing.assert_allclose(second.at([0.3])[0, :, :, 0], [[1, 4], [7, 8]], atol=1e-7)


def test_times_between_steps_are_on_the_same_brownian_path():
    run = {"step_size": 0.1, "paths": 3}
    first = fs.solve(WELLS, t_end=0.3, **run)
    whole, second = (fs.solve(WELLS, t_end=1, times=[0.47], start=s, **run) for s in (None, first))
    np.testing.assert_allclose(second.values[:, 1:], whole.values[:, 1:], atol=1e-6)


@pytest.mark.parametrize("tau", [0.45, 0.25 / 4, 2.0])
def test_another_step_size_gets_independent_noise(tau):
    first = fs.solve(MOTION, t_end=1, steps=4, paths=4096)
    second = fs.solve(MOTION, t_end=1 + 2 * tau, steps=2, start=first)
    before, gain = first.values[:, -1, 0], np.diff(second.values[..., 0])[:, 0] / np.sqrt(2 * tau)
    assert abs(np.mean(before * gain)) < 4 / 64
    assert abs(np.mean(gain**2) - 1) < 4 * np.sqrt(2) / 64


@pytest.mark.slow
@pytest.mark.parametrize("method", [None, *METHODS])
def test_bdf2_goes_on_with_its_history_and_the_seed_is_inherited(method, tmp_path):
    equation, on = (RING, space(method, 8)) if method else (WELLS, None)
    run = {"step_size": 0.05, "scheme": "bdf2"}
    whole = fs.solve(equation, on, t_end=0.4, paths=5, seed=3, **run)
    first = {"paths": 5, "keep_paths": 4, "batch_size": 3, "seed": 3, "out": tmp_path}
    fs.solve(equation, on, t_end=0.05, **first, **run)
    second = fs.solve(equation, on, t_end=0.3, start=fs.load(tmp_path), paths=range(1, 4), **run)
    third = fs.solve(equation, on, t_end=0.4, start=second, batch_size=2, **run)
    np.testing.assert_allclose(third.values[:, -1], whole.values[1:4, -1], atol=1e-6)
    assert fs.solve(equation, on, t_end=0.4, start=second, seed=0, **run).summary["seed"] == 0


def test_bdf2_goes_on_in_a_system_with_an_auxiliary_field():
    case, run = (
        (EQUATIONS["auxiliary"], space("spectral", 0)),
        {"step_size": 0.01, "scheme": "bdf2"},
    )
    second = fs.solve(*case, t_end=0.04, start=fs.solve(*case, t_end=0.02, **run), **run)
    whole = fs.solve(*case, t_end=0.04, **run)
    np.testing.assert_allclose(second.values[:, -1], whole.values[:, -1], atol=1e-6)


@pytest.mark.parametrize(
    ("equation", "t_end", "kick"), [(WELLS, 1.25, 0), (MOTION, 1.125, 0), (WELLS, 1.125, 0.1)]
)
def test_after_any_change_bdf2_begins_again_with_backward_euler(equation, t_end, kick):
    first = fs.solve(WELLS, t_end=1, steps=8, scheme="bdf2")
    first.values[:, -1] += kick
    run = {"t_end": t_end, "steps": 1, "start": first}
    np.testing.assert_allclose(
        *(fs.solve(equation, scheme=s, **run).values for s in ("bdf2", "backward_euler"))
    )


@pytest.mark.slow
def test_ranks_go_on_from_what_one_process_has_stored(tmp_path):
    run = {"step_size": 0.05, "scheme": "bdf2", "observables": {"mean": fs.TimeAverage("u**2")}}
    whole = fs.solve(RING, space("batched", 8), t_end=0.4, paths=3, seed=3, **run)
    fs.solve(RING, space("batched", 8), t_end=0.1, paths=3, seed=3, out=tmp_path / "first", **run)
    script = f"""
from fespde import *
from support.spaces import space
ring = SPDE("u - u**3", 1, "sin(2*pi*x)", WhiteNoise(), boundary="periodic")
split = space("assembled", 8, ranks_per_path=2)
second = solve(ring, space("batched", 8), t_end=0.2, start=load("first"), **{run})
third = solve(ring, split, t_end=0.3, start=second, **{run})
solve(ring, space("batched", 8), t_end=0.4, start=third, out="last", **{run})
"""
    mpi.run("-c", script, ranks=2, cwd=tmp_path)
    last = fs.load(tmp_path / "last")
    np.testing.assert_allclose(last.values[:, -1], whole.values[:, -1], atol=1e-6)
    means = (each.observables["mean"][:, -1] for each in (last, whole))
    np.testing.assert_allclose(*means, atol=1e-6)


def test_it_moves_between_meshes_and_methods():
    points, solution = np.array([0, 0.123, 0.9]), None
    stages = [
        ("spectral", 8, 1e-9),
        ("spectral", 12, 1e-9),
        ("batched", 64, 1e-3),
        ("spectral", 4, 1e-3),
    ]
    for end, (method, size, error) in enumerate(stages, 1):
        solution = fs.solve(
            HEAT, space(method, size, modes=size), t_end=end, steps=2, start=solution
        )
        expected = np.cos(np.pi * points) / 1.5 ** (2 * end)
        np.testing.assert_allclose(solution.at(points)[0, -1], expected, rtol=error)
    with pytest.raises(fs.InputError, match="start does not cover"):
        fs.solve(HEAT, space("spectral", 0, length=2), t_end=5, steps=1, start=solution)
    with pytest.raises(fs.InputError, match="outside the domain"):
        solution.at([[1.01]])


def test_a_series_is_found_between_the_nodes_of_a_box_that_does_not_begin_at_zero():
    equation, points = fs.SPDE(0, 0, "sin(pi*(x - 0.3))"), np.array([0.3, 0.77, 2.1])
    solution = fs.solve(equation, fs.Spectral([(0.3, 2.3)], 4), t_end=1, steps=1)
    np.testing.assert_allclose(solution.at(points)[0, 0], np.sin(np.pi * (points - 0.3)), atol=1e-9)


def test_a_start_whose_last_sine_is_zero_at_every_node_is_refused():
    equation = fs.SPDE(0, 0, "sin(4*pi*x)", diffusivity="1/(4*pi)**2")

    def carried_on(cells):
        on = fs.Spectral(fs.box([(0, 1)], cells), 4)
        first = fs.solve(equation, on, t_end=1, steps=1)
        return fs.solve(equation, on, t_end=2, steps=1, start=first)

    assert carried_on(5).at([0.125])[0, -1, 0] == pytest.approx(1 / 4)
    with pytest.raises(fs.InputError, match="too few nodes"):
        carried_on(4)


def test_a_folder_tells_starts_apart(tmp_path):
    one, other = (fs.solve(WELLS, t_end=1, steps=4, seed=seed) for seed in (1, 2))
    run = {"t_end": 2, "steps": 4, "out": tmp_path}
    seconds = fs.solve(WELLS, start=one, **run).summary["seconds"]
    assert fs.solve(WELLS, start=one, **run).summary["seconds"] == seconds
    for start in (other, None):
        with pytest.raises(fs.InputError, match="another case"):
            fs.solve(WELLS, start=start, **run)


def test_a_folder_tells_starts_apart_that_differ_in_their_averages_alone(tmp_path):
    run = {"steps": 4, "observables": {"average": fs.TimeAverage("x")}}
    rising, resting = (fs.solve(fs.SODE(b, 0, 1 - b), t_end=1, **run) for b in (1, 0))
    assert rising.values[0, -1] == resting.values[0, -1]
    found = fs.solve(fs.SODE(0, 0, 1), t_end=2, start=rising, out=tmp_path, **run)
    assert found.observables["average"][0, -1] == pytest.approx(0.75)
    with pytest.raises(fs.InputError, match="another case"):
        fs.solve(fs.SODE(0, 0, 1), t_end=2, start=resting, out=tmp_path, **run)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"t_end": 1}, "not after start's last time"),
        ({"paths": 3}, "others than start has kept"),
        ({"start": "folder"}, "not a solution"),
        ({"equation": fs.SODE(0, 1, 0, variables=["y"])}, "no component y"),
        ({"observables": {"a": fs.TimeAverage("x")}}, "give it start=1.0"),
        ({"step_size": 0.25}, "both given"),
        ({"steps": None}, "steps or step_size"),
        ({"steps": None, "step_size": 0.3}, "Give steps = 4, which are 0.25 long"),
    ],
)
def test_mistakes_are_named(change, message):
    first = fs.solve(WELLS, t_end=1, steps=4, paths=4, keep_paths=2)
    with pytest.raises(fs.InputError, match=message):
        fs.solve(**{"equation": WELLS, "t_end": 2, "steps": 4, "start": first} | change)


def test_a_case_file_takes_a_step_size_and_a_start(tmp_path):
    text = '[equation]\ndrift = 0\ndiffusion = 1\ninitial = 0\nvariables = ["x"]\n'
    (tmp_path / "case.toml").write_text(text + '[time]\nend = 0.3\nstep_size = "1/10"\n')
    assert main(["run", str(tmp_path / "case.toml"), "--out", str(tmp_path / "out")]) == 0
    np.testing.assert_allclose(fs.load(tmp_path / "out").times, [0, 0.1, 0.2, 0.3])
    later = ["--set", "sampling.start=out", "--set", "time.end=0.5", "--out", tmp_path / "later"]
    assert main(["run", str(tmp_path / "case.toml"), *map(str, later)]) == 0
    whole = fs.solve(MOTION, t_end=0.5, steps=5, frames=5)
    np.testing.assert_allclose(fs.load(tmp_path / "later").values, whole.values[:, 3:])
