"""What all runs share: their limits, the reading of the equation, and the base of their results."""

from pathlib import Path

import pytest
from support import jobs, mpi

import fespde as fs

RUNS = {
    "solve": lambda equation: jobs.ensemble(equation),
    "convergence": lambda equation: fs.convergence(equation, t_end=0.25, levels=[4, 8], paths=8),
    "compare": lambda equation: fs.compare(
        equation, t_end=0.25, schemes=["backward_euler", "milstein"], levels=[4, 8], paths=8
    ),
    "estimate": lambda equation: fs.estimate(
        equation, t_end=0.25, steps=4, observable="x", tolerance=0.1
    ),
    "sweep": lambda equation: fs.sweep(
        lambda value: equation, parameter="a", values=[1], t_end=1, steps=4, observables={"x": "x"}
    ),
}
each_run = pytest.mark.parametrize("run", RUNS.values(), ids=RUNS)
pytestmark = pytest.mark.filterwarnings("ignore::fespde.FespdeWarning")  # They have few paths.


@each_run
def test_every_result_is_saved_and_loaded_as_it_was(run, tmp_path):
    result = run(jobs.cubic())
    result.save(tmp_path)
    loaded = fs.load(tmp_path)
    assert type(loaded) is type(result)
    assert (str(loaded), loaded._repr_html_()) == (str(result), result._repr_html_())


def estimated(**options):
    case = {"t_end": 0.25, "steps": 4, "observable": "x", "tolerance": 0.1}
    return fs.estimate(jobs.cubic(), **case, **options)


def test_a_stopped_estimate_is_not_taken_for_the_one_that_is_saved(tmp_path):
    stopped, whole = estimated(max_seconds=1e-9), estimated()
    stopped.save(tmp_path)
    stopped.save(tmp_path)
    with pytest.raises(fs.InputError, match=r"another estimate of this case.*overwrite=True"):
        whole.save(tmp_path)
    assert not fs.load(tmp_path).converged
    whole.save(tmp_path, overwrite=True)
    assert (fs.load(tmp_path).converged, fs.load(tmp_path).estimate) == (True, whole.estimate)


def test_saving_a_stopped_estimate_keeps_the_checkpoints_of_its_case(tmp_path):
    stopped = estimated(max_seconds=1e-9, out=tmp_path)
    assert (checkpoints := set(tmp_path.glob("checkpoints/*")))
    stopped.save(tmp_path, overwrite=True)
    assert set(tmp_path.glob("checkpoints/*")) == checkpoints
    assert estimated(out=tmp_path).estimate == pytest.approx(estimated().estimate, rel=1e-9)


@pytest.mark.slow
def test_an_estimate_on_the_second_rank_alone_draws_its_levels(tmp_path):
    script = """
from mpi4py import MPI
import fespde as fs
if MPI.COMM_WORLD.rank == 1:
    case = dict(t_end=1, steps=4, observable="x", tolerance=0.1)
    fs.estimate(fs.SODE("-x", "x", 1.0), **case, out="out", comm=MPI.COMM_SELF)
"""
    mpi.run("-c", script, ranks=2, cwd=tmp_path)
    assert (tmp_path / "out" / "levels.png").exists()


def test_a_saved_study_leaves_no_table_of_the_one_that_it_replaces(tmp_path):
    study = fs.convergence(jobs.cubic(), t_end=0.25, levels=[4, 8], paths=8, p=2, out=tmp_path)
    other = study.with_p(3)
    other.save(tmp_path, overwrite=True)
    assert (tmp_path / "errors.csv").read_text() == other.to_csv() != study.to_csv()


@each_run
def test_every_run_solves_the_current_equation(run):
    class Outdated(fs.SODE):
        def current(self, mesh=None):
            return jobs.cubic()

    summary = run(Outdated("-x", "x", 1.0)).summary
    case = summary["runs"][0]["case"] if "runs" in summary else summary["case"]
    assert case["equation"] == jobs.cubic().describe()


@pytest.mark.parametrize("interval", ["CHECKPOINT", "HEARTBEAT", "PATIENCE"])
@pytest.mark.parametrize("text", ["soon", "-1", "nan"])
def test_an_interval_that_is_no_time_is_refused_by_name(interval, text, monkeypatch):
    monkeypatch.setenv(variable := f"FESPDE_{interval}_SECONDS", text)
    with pytest.raises(fs.InputError, match=f"{variable} = '{text}' is not a time"):
        jobs.ensemble()


def test_the_citation_and_the_summary_have_the_package_version():
    citation = (Path(__file__).parents[2] / "CITATION.cff").read_text()
    assert f"\nversion: {fs.__version__}\n" in citation
    assert jobs.ensemble().summary["versions"]["fespde"] == fs.__version__
