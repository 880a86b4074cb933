"""What a case's Python functions refer to and return, which tells a folder whether they changed.

A function may take its data from anywhere, such as a file. So it is called all over the times, the
states and the domain of the case.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import product

import numpy as np

from fespde.discretisation.contract import Space, prepared_engine
from fespde.equations.equation import Equation
from fespde.equations.fields import FieldEquation
from fespde.equations.initial import FunctionField
from fespde.equations.sode import SODE
from fespde.equations.state_maps import FunctionState, StateFunction, StateTensor
from fespde.expressions.description import behaviour
from fespde.expressions.parameters import RandomParameter
from fespde.fem.space import FiniteElements
from fespde.mesh.box import Box
from fespde.noise.covariance import Covariance
from fespde.noise.kernel import KernelNoise
from fespde.noise.sample import Sample
from fespde.noise.spectrum import SpectrumNoise
from fespde.run.observables import ObservableSource, as_observable
from fespde.runtime.arrays import Floats
from fespde.runtime.ranks import Ranks
from fespde.sode.space import Euclidean
from fespde.stepping.batch import Batch
from fespde.stepping.schemes.catalogue import code_of
from fespde.stepping.schemes.scheme import Scheme
from fespde.stepping.stepping import Stepping
from fespde.stepping.stopping import Newton

_POINTS, _TIMES, _STATES, _PATHS = 2**14, 1024, 64, 16
"""How many of each a function is tried on. Stored results depend on these numbers."""
_MOST_VALUES = 2**21
_DISTANCES = np.geomspace(1e-3, 1e2, 11)
"""How far the trial states lie from the initial state and from 0, in the problem's units."""

type Trial = Callable[[], Floats]
"""Some calls of a user's function. The values that one trial returns are of similar size."""
type _Probed = tuple[str, object, Iterable[Trial]]
"""The name of an argument, the Python code that it holds, and the trials of that code."""


@dataclass(frozen=True, eq=False)
class Probes:
    """Calls a case's Python functions on trial arguments.

    This is rank-local. Nothing is discretised, so the arguments are the same on any number of
    ranks.
    """

    equation: Equation
    space: Space
    stepping: Stepping
    seed: int
    observables: Mapping[str, ObservableSource]
    schemes: Iterable[Scheme]

    def __call__(self) -> dict[str, str]:
        """Return a `behaviour` for each argument that holds Python code without a formula."""
        equation = self.equation
        if isinstance(equation, SODE):
            probed = self._of_states(equation)
        else:
            assert isinstance(equation, FieldEquation)
            probed = self._of_fields(equation)
        found = {
            key: behaviour(code, map(_tried, trials), "eigenpairs") for key, code, trials in probed
        }
        for name, each in self.equation.parsed_parameters.items():
            if isinstance(each, RandomParameter) and each.expression is None:
                found[f"parameters.{name}"] = behaviour(each.source, [np.array(each.symbol.trials)])
        for scheme in filter(code_of, self.schemes):
            values = map(_tried, [partial(self._steps, scheme)])
            found[f"scheme {scheme.label}"] = behaviour(scheme, values, "step")
        return found

    def _of_states(self, equation: SODE) -> Iterator[_Probed]:
        """Yield the Python code in an SODE's initial state, coefficients and observables."""
        if isinstance(equation.x0, FunctionState):
            yield "initial", equation.x0.function, [partial(equation.x0, self.seed, range(_PATHS))]
        maps = {"drift": equation.drift_map, "diffusion": equation.diffusion_map}
        for name, source in self.observables.items():
            maps[f"observables.{name}"] = equation.observable_map(
                name, as_observable(source).source
            )
        for key, each in maps.items():
            if functions := [
                part.function for part in each.parts if isinstance(part, StateFunction)
            ]:
                yield key, functions, self._near(equation, each)

    def _near(self, equation: SODE, function: StateTensor) -> Iterator[Trial]:
        """Yield trials at all distances from the initial state and from 0, and at all times."""
        start, t_end = equation.x0(self.seed, range(1))[0], self.stepping.grid.end
        most = max(4, _MOST_VALUES // 64 // max(len(start), int(np.prod(function.shape))))
        rng, sizes = np.random.default_rng(0), np.abs(start) + (start == 0)

        on_trial = equation.parsed_parameters.on_trial

        def probe(distances: Floats, count: int, times: Iterable[float]) -> Floats:
            states = (distances * rng.uniform(-1, 1, (count, len(start)))).T
            states[:, ::2] += start[:, None]
            contexts = (on_trial(time, count) for time in times)
            return np.concatenate([_tried(partial(function, states, each)) for each in contexts])

        # From an initial value of 0, only the equation tells the units.
        rates = (equation.drift_map, equation.diffusion_map)
        b, sigma = (
            np.abs(_tried(partial(each, start[:, None], on_trial(0.0, 1)))).max() for each in rates
        )
        reach = np.nan_to_num(b * t_end + sigma * t_end**0.5)
        for distance, unit in product(_DISTANCES, (sizes, np.full(len(start), float(reach)))):
            yield partial(probe, distance * unit, min(_STATES, most), [t_end * rng.random()])
        count = min(_TIMES, most) if function.depends_on_time else 1
        times = np.linspace(0, t_end, count + 1).tolist()
        yield partial(probe, sizes, 2, times)

    def _of_fields(self, equation: FieldEquation) -> Iterator[_Probed]:
        """Yield the Python code in an SPDE's initial data and noises."""
        for field in equation.unknowns:
            if isinstance(data := field.initial, FunctionField):
                if field.nodal and isinstance(self.space, FiniteElements):
                    points = self.space.triangulation.points
                else:
                    points = self._points
                paths = range(4 if data.random else 1)
                yield data.key, data.function, [partial(data, points, self.seed, n) for n in paths]
        for number, process in enumerate(equation.processes, 1):
            if (noise := process.covariance).has_python_code:
                yield f"noise {number}" if number > 1 else "noise", noise, self._of_noise(noise)

    def _of_noise(self, noise: Covariance) -> list[Trial]:
        """Return trials of the spectrum, the kernel or the eigenpairs that define a noise."""
        points = np.random.default_rng(0).permutation(self._points)
        if isinstance(noise, SpectrumNoise):
            shares = np.random.default_rng(0).random(points.shape) ** 4
            return [partial(noise.variances, list((1000 * shares / np.ptp(points, axis=0)).T))]
        if isinstance(noise, KernelNoise):
            return [partial(noise.matrix, points[:16], points)]
        pairs = partial(noise.checked_pairs, points[: max(4, _MOST_VALUES // noise.modes)])
        return [lambda: pairs()[0], lambda: pairs()[1]]

    @cached_property
    def _points(self) -> Floats:
        """Points all over the domain, which do not depend on the mesh's resolution."""
        if isinstance(domain := self.space.domain, Box):
            return Sample.of_box(np.array(domain.bounds), _POINTS).points
        assert domain is not None
        return Sample.of_mesh(domain, _POINTS).points

    def _steps(self, scheme: Scheme) -> Floats:
        """Take steps of the case's size and times, on a small SODE that any step size suits."""
        stepping = replace(self.stepping, scheme=scheme, newton=Newton(1e-12))
        tau = stepping.grid.longest_step
        drift = "-(x + x**3 - sin(t/tau)) / (8*tau)"
        equation = SODE(drift, "x/4", 1, parameters={"tau": tau})
        engine = prepared_engine(Euclidean().discretise(equation, Ranks()), stepping)
        batch = Batch(engine, stepping, np.linspace(-1, 1, 4)[:, None])
        grid, rng, states = stepping.grid, np.random.default_rng(0), []
        for step in np.unique(np.linspace(0, grid.steps - 1, _STATES).astype(int)).tolist():
            batch.step(grid.time(step), grid.size(step), rng.uniform(-1, 1, (1, 4)))
            states.append(batch.dofs())
        return np.array(states)


def _tried(probe: Trial) -> Floats:
    """Return a trial's values, or NaN if it raises an error.

    A function may refuse arguments that its paths never reach. Any other fault shows in the run.
    """
    try:
        with np.errstate(all="ignore"):
            return np.ravel(probe())
    except Exception:
        return np.array([np.nan])
