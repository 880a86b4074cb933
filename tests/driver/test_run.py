"""What all runs share: their limits, the reading of the equation, and the base of their results."""

from pathlib import Path

import pytest
from support import jobs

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
