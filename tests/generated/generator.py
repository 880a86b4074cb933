"""A seed decides a problem, as a product of features that are drawn one by one.

The numbers are of order one and the steps are short, so that every step has one root.
"""

import itertools
import random
from dataclasses import replace

from generated.exclusions import excluded_by, known_fault
from generated.problem import (
    AXES,
    Condition,
    Covariance,
    Field,
    NoiseTerm,
    Observable,
    Problem,
    Process,
    Run,
)

# Consecutive seeds go through these lists, whose lengths have no common factor.
SCHEMES = (
    "backward_euler",
    "milstein",
    "crank_nicolson",
    "bdf2",
    "splitting",
    "exponential",
    "theta(0.7)",
    "linearly_implicit_euler",
    "tamed_linearly_implicit_euler",
    "backward_euler",
    "milstein",
)
ENGINES = ("batched", "assembled", "spectral", "batched", "sode", "assembled", "batched")
_FOR_SODES = {
    "linearly_implicit_euler": "explicit_euler",
    "tamed_linearly_implicit_euler": "tamed_euler",
}
_SHARE_THAT_MAY_BE_REFUSED = 0.2
_ALTERATION = 1.05
_RANDOM_PARAMETERS = {"a": "0.6 + 0.6*uniform(0)", "b": "1 + tanh(normal(1))/4"}


def draw(seed, altered=None):
    """The problem of a seed. With `altered`, that one of its features is slightly wrong."""
    may_be_refused = random.Random(seed).random() < _SHARE_THAT_MAY_BE_REFUSED
    for attempt in itertools.count():
        problem = _Draw(seed, attempt).problem()
        if not known_fault(problem) and (may_be_refused or not excluded_by(problem)):
            return _Draw(seed, attempt, altered).problem() if altered else problem


class _Draw:
    """One attempt at a problem. It notes the name of each feature that it draws."""

    def __init__(self, seed, attempt, altered=None):
        # Python promises the same numbers in every version for `random()` alone.
        self.uniform = random.Random(1000 * seed + attempt + 1).random
        self.seed, self.altered, self.features, self.scaled = seed, altered, set(), False
        self.engine, self.scheme = ENGINES[seed % len(ENGINES)], SCHEMES[seed % len(SCHEMES)]
        if self.engine == "sode":
            self.writing, self.dimension = "SODE", 0
            self.engine = self.choice("compiled", "compiled", "numpy")
            self.scheme = _FOR_SODES.get(self.scheme, self.scheme)
        else:
            self.writing = self.choice("SPDE", "System", "System", "WeakForm")
            self.dimension = self.choice(1, 1, 1, 2, 2, 3)
        self.elements = self.engine in ("batched", "assembled")
        count = 1 if self.writing == "SPDE" else self.choice(1, 2, 2, 2, 3)
        self.evolving = ["u", "w", "p"][:count]
        has_auxiliary = self.writing in ("System", "WeakForm") and count < 3 and self.chance(0.4)
        self.names = self.evolving + ["m"] * has_auxiliary
        self.axes = list(AXES[: self.dimension])
        self.tagged = self.elements and self.chance(0.3)
        self.materials = self.tagged or (self.engine == "spectral" and self.chance(0.05))
        self.periodic = self.periodic_axes()
        self.random = self.chance(0.5)
        self.integrals = self.writing in ("SPDE", "System") and self.chance(0.35)
        self.parameters = {}

    def chance(self, probability):
        return self.uniform() < probability

    def choice(self, *options):
        return options[int(self.uniform() * len(options))]

    def number(self, low, high, *features):
        """A number that belongs to these features, and so changes if one of them is altered."""
        self.features.update(features)
        value = round(low + (high - low) * self.uniform(), 3)
        if self.altered in features:
            self.scaled = True
            return value * _ALTERATION
        return value

    def coefficient(self, low, high, place, *features):
        """A number as text, or its product with a parameter or a material's value near 1."""
        factors, features = [], list(features)
        if self.random and self.chance(0.4):
            name = self.choice("a", "b")
            self.parameters[name] = _RANDOM_PARAMETERS[name]
            factors.append(name)
            features.append(f"random {place}")
        elif self.chance(0.1):
            self.parameters["k"] = 0.9
            factors.append("k")
            features.append("fixed parameter")
        if self.materials and place in ("drift", "diffusivity", "diffusion") and self.chance(0.4):
            factors.append("where(material > 1.5, 1.25, 0.75)")
            features.append(f"material in {place}")
        return "*".join([repr(self.number(low, high, *features)), *factors])

    def coordinate(self):
        """Any coordinate, or for an SODE the time."""
        return self.choice(*self.axes or ["t"])

    def unwrapped_coordinate(self):
        """A coordinate that is single-valued at the nodes, or 1 if all axes are periodic."""
        return self.choice(*[x for x in self.axes if x not in self.periodic] or ["1"])

    def periodic_axes(self):
        if self.tagged or not self.chance(0.25):
            return []
        if self.engine == "spectral":
            return self.axes
        return [axis for axis in self.axes if self.chance(0.7)]

    def problem(self):
        bounds = tuple(self.choice((0, 1), (-0.5, 0.75), (0.25, 1.125)) for _ in self.axes)
        resolution = tuple(map(self.resolution, self.axes))
        common = self.choice("dirichlet", "neumann")
        fields = [self.field(name, common) for name in self.names]
        processes, noise = self.sode_noise() if self.writing == "SODE" else self.noise(fields)
        fields = [replace(field, noise=noise.get(field.name, ())) for field in fields]
        runs, observables = self.runs(), self.observables(bounds)
        white = any(each.covariance.kind == "white" for each in processes)
        problem = Problem(
            seed=self.seed,
            writing=self.writing,
            engine=self.engine,
            scheme=self.scheme,
            runs=runs,
            paths=self.choice(1, 2, 3, 3),
            fields=tuple(fields),
            processes=tuple(processes),
            calculus="stratonovich" if processes and self.chance(0.35) else "ito",
            parameters=tuple(sorted(self.parameters.items())),
            observables=observables,
            bounds=bounds,
            resolution=resolution,
            tagged_mesh=self.tagged,
            mass="lumped" if self.elements and self.chance(0.3) else "consistent",
            noise_at="quadrature" if self.elements and self.chance(0.25) else "projection",
            fluxes_in_form=self.writing == "WeakForm" and self.elements and self.chance(0.6),
            own_increments=bool(processes) and not white and len(runs) == 1 and self.chance(0.25),
            batch_size=self.choice(None, None, 2),
            direct_solver=self.elements and self.chance(0.15),
            stored_start=len(runs) > 1 and self.chance(0.4),
        )
        problem = replace(problem, features=frozenset(self.features | _choices(problem)))
        return _with_other_choice(problem, self.altered) if not self.scaled else problem

    def resolution(self, axis):
        if self.engine == "spectral":
            return self.choice(*{1: (4, 5, 6), 2: (3, 4), 3: (2, 3)}[self.dimension])
        cells = self.choice(*{1: (4, 5, 7), 2: (2, 3, 4), 3: (2, 2, 3)}[self.dimension])
        return max(cells, 3) if axis in self.periodic else cells

    def runs(self):
        step_size = self.choice(0.02, 0.03125, 0.04)
        if not self.chance(0.3):
            return (Run(self.choice(2, 3, 4), step_size),)
        return Run(2, step_size), Run(2, self.choice(step_size, step_size, 0.025))

    def field(self, name, common_condition):
        if name == "m":
            return self.auxiliary_field(common_condition)
        nodal = self.dimension > 0 and self.chance(0.2 if self.elements else 0.02)
        field = Field(name, False, self.initial(nodal), nodal, self.reactions(name))
        if self.writing == "SODE":
            return field
        return replace(
            field,
            diffusivity=self.diffusivity(name),
            factor=self.factor(name),
            fluxes=self.fluxes(name),
            boundary=self.boundary(name, common_condition),
        )

    def auxiliary_field(self, common_condition):
        """A chemical potential of u, or the solution of an elliptic equation with the source u."""
        reactions = [f"{self.coefficient(0.3, 0.8, 'drift', 'auxiliary field')}*u"]
        if self.chance(0.5):
            reactions.append(f"{self.number(0.1, 0.3, 'nonlinear auxiliary field')}*u**3")
        if self.chance(0.3):
            reactions.append(f"{self.number(0.5, 1, 'source in t')}*t*{self.coordinate()}")
        if self.integrals and self.chance(0.4):
            reactions.append(f"{self.number(0.1, 0.3, 'integral')}*integral(u)")
        field = Field(
            "m", True, reactions=tuple(reactions), boundary=self.boundary("m", common_condition)
        )
        if self.chance(0.5):
            return replace(field, fluxes=(f"-{self.number(0.01, 0.03, 'fourth order')}*grad(u)",))
        return replace(field, diffusivity=repr(self.number(0.05, 0.2, "elliptic field")))

    def initial(self, nodal):
        level = self.coefficient(0.3, 0.8, "initial data", "initial data")
        if not self.axes:
            return level
        x, y = (self.unwrapped_coordinate() if nodal else self.coordinate() for _ in range(2))
        return f"{level} + {self.number(0.3, 0.6)}*{x} - {self.number(0.4, 0.9)}*{x}*{y}**2"

    def reactions(self, u):
        other, x = self.choice(*self.names), self.coordinate()
        if self.scheme == "splitting" and self.chance(0.4):  # This flow has a closed form.
            linear, cubic = (self.number(0.5, 1.5, "Allen-Cahn reaction") for _ in range(2))
            return f"{linear}*{u}", f"-{cubic}*{u}**3"
        smooth = self.choice(f"sin({other})", f"exp(-{u})", f"{u}/(1 + {other}**2)", f"tanh({u})")
        offered = [
            (0.4, "linear reaction", self.choice(other, f"{x}*{u}", f"(1 + 4*t)*{other}")),
            (0.5, "polynomial reaction", self.choice(f"(-{u}**3)", f"{u}*(1 - {other})")),
            (0.25, "non-polynomial reaction", smooth),
            (0.25, "source in t", self.choice("cos(9*t)", f"8*t*{x}")),
        ]
        if self.axes:
            speed = self.choice("1", other, self.coordinate())
            offered.append((0.25, "source in x", self.choice(f"{x}**2", f"{x}**2", f"cos(2*{x})")))
            offered.append((0.25, "advection", f"{speed}*{self.choice(u, u, other)}_{x}"))
        if self.integrals:
            integrand = self.choice(other, f"{other}**2", f"{x}*{u}")
            offered.append(
                (0.7, "integral", f"{self.choice('1', f'(-{u})')}*integral({integrand})")
            )
        if "m" in self.names:
            offered.append((0.5, "auxiliary field", "m"))
        return tuple(
            f"{self.coefficient(0.3, 1, 'drift', feature)}*{text}"
            for probability, feature, text in offered
            if self.chance(probability)
        )

    def diffusivity(self, u):
        x = self.coordinate()
        shapes = [
            ("constant diffusivity", "1"),
            ("constant diffusivity", "1"),
            ("diffusivity in x", f"(1 + {x}**2)"),
            ("diffusivity in t", "(1 + 5*t)"),
            ("diffusivity in u", self.choice(f"(1 + {u}**2)", f"(1 + {u}**2)", f"exp({u}/2)")),
        ]
        shapes += [("integral in diffusivity", f"(1 + integral({u}**2))")] * 2 * self.integrals
        feature, shape = self.choice(*shapes)
        scalar = f"{self.coefficient(0.08, 0.2, 'diffusivity', feature)}*{shape}"
        if self.dimension < 2 or not self.chance(0.25):
            return scalar
        skew = repr(self.number(0.01, 0.015, "matrix diffusivity"))
        return tuple(
            tuple(
                f"{1 + row / 4}*{scalar}" if row == column else skew
                for column in range(len(self.axes))
            )
            for row in range(len(self.axes))
        )

    def factor(self, u):
        if not self.chance(0.2):
            return "1"
        varying = self.choice(f"{self.coordinate()}**2", f"{u}**2", "5*t")
        return f"1 + {self.number(0.3, 0.6, 'factor outside div')}*{varying}"

    def fluxes(self, u):
        fluxes, others = [], [name for name in self.evolving if name != u]
        if others and self.chance(0.3):
            size = self.coefficient(0.01, 0.03, "diffusivity", "cross-diffusion")
            fluxes.append(f"{size}*{self.choice('1', u)}*grad({self.choice(*others)})")
        if u == "u" and "m" in self.names and self.chance(0.7):
            fluxes.append(f"{self.number(0.05, 0.1, 'auxiliary field')}*grad(m)")
        if self.chance(0.15):
            carried = self.choice(u, f"{u}**2")
            parts = [f"{self.number(0.1, 0.3, 'advection under div')}*{carried}" for _ in self.axes]
            fluxes.append(f"({', '.join(parts)},)")
        return tuple(fluxes)

    def boundary(self, u, common_condition):
        """The conditions on all sides. Those that `Spectral` refuses are rare with it."""
        sides = sorted(range(2 * self.dimension), key=lambda _: self.uniform())
        if self.engine == "spectral" and not self.chance(0.1):
            offered = [(common_condition, "0")]
        else:
            offered = [self.condition(u) for _ in range(self.choice(1, 1, 2, 3))]
        conditions = []
        for side, (kind, value, *features) in zip(sides, itertools.cycle(offered)):
            if AXES[side // 2] in self.periodic:
                conditions.append(Condition(side, "periodic"))
            else:
                conditions.append(Condition(side, kind, value))
                self.features.update(features)
        return tuple(conditions)

    def condition(self, u):
        """A kind, its value, and the features that the problem has if a side takes it."""
        kind = self.choice("dirichlet", "neumann", "dirichlet data", "flux", "flux")
        if kind in ("dirichlet", "neumann"):
            return kind, "0"
        x, other, before = (
            self.unwrapped_coordinate(),
            self.choice(*self.evolving),
            set(self.features),
        )
        shapes = [
            ("Dirichlet data in x", f"(1 + {x})"),
            ("Dirichlet data in t", f"({x} + sin(6*t))"),
        ]
        if kind == "flux":
            shapes = [
                ("flux in x and t", f"({self.coordinate()} + 6*t)"),
                ("linear flux", f"(1 - {u})"),
                ("nonlinear flux", f"(1 - {u}*{other}**2)"),
            ]
        feature, shape = self.choice(*shapes)
        value = f"{self.coefficient(0.1, 0.4, 'boundary data', feature)}*{shape}"
        features, self.features = self.features - before, before
        return kind.removesuffix(" data"), value, *features

    def sigma(self, u, *features):
        other, x = self.choice(*self.names), self.coordinate()
        shapes = [
            ("additive noise", self.choice("1", f"(1 + {x}*{self.choice('t', x)})")),
            ("multiplicative noise", self.choice(u, f"(1 + {u}**2/2)", f"(1 + {x})*{u}")),
            ("multiplicative noise", self.choice(u, other, f"{u}*{other}")),
            ("non-polynomial noise", self.choice(f"cos({u})", f"sqrt(1 + {u}**2)")),
        ]
        shapes += [("gradient noise", f"({u}_{x}/2 + {self.choice('0', u)})")] * bool(self.axes)
        feature, shape = self.choice(*shapes)
        return f"{self.coefficient(0.2, 0.4, 'diffusion', feature, *features)}*{shape}"

    def sode_noise(self):
        """Diagonal noise, or a full matrix with one or two columns."""
        columns, motion = self.choice(0, 1, 2), Process(Covariance("motion", 1), 0)
        if not columns:
            terms = {u: (NoiseTerm(i, self.sigma(u)),) for i, u in enumerate(self.names)}
            return [motion] * len(terms), terms
        return [motion] * columns, {
            u: tuple(NoiseTerm(j, self.sigma(u, "noise matrix")) for j in range(columns))
            for u in self.names
        }

    def noise(self, fields):
        """The Wiener processes, and the noise terms of each field that has any."""
        noisy = [i for i in range(len(self.evolving)) if self.chance(0.85)]
        ways = ["shared noise", "copies of a noise"] + ["noise per field"] * (
            self.writing == "System"
        )
        way = [self.choice(*ways)] * (len(noisy) > 1)
        common, processes, terms = self.covariance([fields[i] for i in noisy]), [], {}
        for i in noisy:
            u, own = self.names[i], common
            if way == ["noise per field"]:
                own = self.covariance([fields[i]])
            kind = f"{own.kind} noise"
            if way == ["shared noise"]:
                processes = [Process(own, noisy[0])]
                terms[u] = (NoiseTerm(0, self.sigma(u, kind, *way)),)
            # A weak form has one process for each field, so its noise can be conserved in 1D only.
            elif (self.writing != "WeakForm" or self.dimension == 1) and self.chance(0.2):
                size = self.coefficient(0.02, 0.05, "diffusion", "conserved noise", kind, *way)
                sigma = f"{size}*{self.choice('1', f'(1 + {u}**2)')}"
                terms[u] = tuple(
                    NoiseTerm(len(processes) + axis, sigma, axis) for axis in range(self.dimension)
                )
                processes += [Process(own, i)] * self.dimension
            else:
                terms[u] = (NoiseTerm(len(processes), self.sigma(u, kind, *way)),)
                processes.append(Process(own, i))
        if any(each.covariance.kind == "white" for each in processes):  # It is large on a cell.
            weak = 3.0**-self.dimension
            terms = {
                u: tuple(replace(e, sigma=f"{weak:.2}*{e.sigma}") for e in own)
                for u, own in terms.items()
            }
        return processes, terms

    def covariance(self, fields):
        """A Laplacian noise is drawn only where the manual gives its modes in closed form."""
        closed_form = True
        for field in fields:
            fixed = {
                (each.side // 2 if self.periodic else 0, each.kind == "dirichlet")
                for each in field.boundary
            }
            closed_form &= len(fixed) == len({axis for axis, _ in fixed})
        kind = self.choice("series", "white", *["laplacian"] * 2 * closed_form, "series")
        if kind == "white":
            return Covariance("white")
        if kind == "laplacian":
            return Covariance(kind, self.choice(2, 3, 4), self.choice(1.0, 2.0))
        x, y, modes = self.coordinate(), self.coordinate(), self.choice(1, 2, 3)
        functions = (self.choice("1", f"1 - {x}/2"), f"{x}*{y}", f"sin(2*{y})")[:modes]
        return Covariance(kind, modes, 0.0, (1.0, 0.5, 0.25)[:modes], functions)

    def observables(self, bounds):
        kinds = ["integral", "time average"]
        kinds += ["probe", "maximum"] * bool(self.axes)
        kinds += ["boundary integral"] * (bool(self.axes) and not self.periodic)
        observables = []
        for kind in [each for each in kinds if self.chance(0.25)]:
            u, x = self.choice(*self.names), self.coordinate()
            shapes = [f"{u}**2", f"({u}*{x} + t)", f"{u}*{self.choice(*self.names)}"]
            shapes += [f"{u}_{x}**2"] * (bool(self.axes) and kind != "maximum")
            size = self.coefficient(0.5, 1, "observable", f"{kind} observable")
            point = tuple(round(a + (b - a) * (0.1 + 0.8 * self.uniform()), 7) for a, b in bounds)
            side = int(self.uniform() * 2 * self.dimension)
            observables.append(Observable(kind, f"{size}*{self.choice(*shapes)}", point, side))
        return tuple(observables)


def _choices(problem):
    """The features that are choices, and have no number of their own."""
    conditions = [{(each.kind, each.value) for each in field.boundary} for field in problem.fields]
    step_sizes = {run.step_size for run in problem.runs}
    present = {
        problem.writing: True,
        problem.engine: True,
        problem.scheme: True,
        problem.calculus: bool(problem.processes),
        f"{problem.dimension}D": problem.dimension > 0,
        "several fields": len(problem.fields) > 1,
        "no noise": not problem.processes,
        "lumped mass": problem.mass == "lumped",
        "noise at quadrature points": problem.noise_at == "quadrature" and bool(problem.processes),
        "nodal initial data": any(field.nodal for field in problem.fields),
        "DOLFINx mesh": problem.tagged_mesh,
        "mixed boundary": any(len(own) > 1 for own in conditions),
        "own increments": problem.own_increments,
        "several batches": problem.paths > (problem.batch_size or problem.paths),
        "PETSc's direct solver": problem.direct_solver,
        "restart from a folder": problem.stored_start,
        "restart": len(problem.runs) > 1,
        "restart with another step": len(step_sizes) > 1,
    }
    for kind in ("dirichlet", "neumann", "periodic"):
        present[kind] = any((kind, "0") in own for own in conditions)
    return {name for name, has in present.items() if has}


def _with_other_choice(problem, feature):
    """The problem with the nearest other choice in place of this feature."""
    if feature is None:
        return problem
    if feature == problem.scheme:
        other = "theta(0.95)" if feature == "backward_euler" else "backward_euler"
        return replace(problem, scheme=feature[6:] if feature.startswith("tamed_l") else other)
    if feature == problem.calculus:
        return replace(problem, calculus="ito" if feature == "stratonovich" else "stratonovich")
    if feature == "lumped mass":
        return replace(problem, mass="consistent")
    if feature == "noise at quadrature points":
        return replace(problem, noise_at="projection")
    if feature == "nodal initial data":
        return replace(problem, fields=tuple(replace(e, nodal=False) for e in problem.fields))
    if feature in ("dirichlet", "neumann", "periodic"):
        other = ("dirichlet" if feature == "dirichlet" else "flux"), "0.01"
        if problem.engine == "spectral":
            other = ("dirichlet" if feature == "neumann" else "neumann"), "0"

        def changed(condition):
            same = (condition.kind, condition.value) == (feature, "0")
            return Condition(condition.side, *other) if same else condition

        fields = (replace(e, boundary=tuple(map(changed, e.boundary))) for e in problem.fields)
        return replace(problem, fields=tuple(fields))
    # The rest, such as the engine, mean nothing to the dense solver. Its last steps get longer.
    *earlier, last = problem.runs
    return replace(problem, runs=(*earlier, replace(last, step_size=1.01 * last.step_size)))
