"""A problem as a user's script. That text is what runs, so a failure can be repeated from it."""

from generated.problem import AXES, INTERFACE, SIDES, diffusive_flux

NEWTON_TOLERANCE = 1e-10


def script(problem):
    """Python source that leaves the solution of each of the problem's runs in `solutions`."""
    equation = {"SPDE": _spde, "System": _system, "WeakForm": _weak_form, "SODE": _sode}
    lines = ["import numpy as np", "import fespde as fs", *_space(problem)]
    return "\n".join([*lines, *equation[problem.writing](problem), *_runs(problem), ""])


def _call(function, problem, **arguments):
    arguments |= {"parameters": dict(problem.parameters), "calculus": repr(problem.calculus)}
    return [f"equation = fs.{function}(", *(f"    {k}={v}," for k, v in arguments.items()), ")"]


def _mapping(pairs):
    return "{" + ", ".join(f"{key!r}: {source}" for key, source in pairs) + "}"


def _sum(terms):
    return " + ".join(terms) or "0"


def _space(problem):
    if problem.writing == "SODE":
        return ["space = None"]
    if problem.engine == "spectral":
        return [f"space = fs.Spectral({list(problem.bounds)}, {problem.resolution})"]
    options = f"{problem.engine!r}, mass={problem.mass!r}, noise_at={problem.noise_at!r}"
    if problem.direct_solver:
        options += ", petsc_options={'ksp_type': 'preonly', 'pc_type': 'lu'}"
    if not problem.tagged_mesh:
        box = f"fs.box({list(problem.bounds)}, {problem.resolution})"
        return [f"space = fs.FiniteElements({box}, {options})"]
    d = problem.dimension
    shape = ("interval", "square", "cube")[d - 1]
    return [
        "from dolfinx import mesh as dm",
        "from mpi4py import MPI",
        f"mesh = dm.create_unit_{shape}(MPI.COMM_SELF, *{problem.resolution})",
        f"mesh.topology.create_connectivity({d - 1}, {d})",
        "facets = dm.exterior_facet_indices(mesh.topology)",
        f"centres = dm.compute_midpoints(mesh, {d - 1}, facets)[:, :{d}]",
        "sides = np.stack([centres, 1 - centres], axis=2).reshape(len(facets), -1).argmin(axis=1)",
        f"facet_tags = dm.meshtags(mesh, {d - 1}, facets, sides.astype(np.int32) + 1)",
        f"points, (low, high) = mesh.geometry.x[:, :{d}], np.transpose({problem.bounds})",
        "points[:] = low + (high - low) * points * (0.75 + 0.25 * points)",
        f"cells = np.arange(mesh.topology.index_map({d}).size_local, dtype=np.int32)",
        f"share = (dm.compute_midpoints(mesh, {d}, cells)[:, 0] - low[0]) / (high - low)[0]",
        f"cell_tags = dm.meshtags(mesh, {d}, cells, np.where(share > {INTERFACE}, 2, 1))",
        f"space = fs.FiniteElements(mesh, {options}, facet_tags=facet_tags, cell_tags=cell_tags)",
    ]


def _part(problem, side):
    return side + 1 if problem.tagged_mesh else SIDES[side]


def _fluxes_in_form(problem, field):
    # The manual does not say which sign a `Flux` has in the auxiliary part of a weak form.
    return problem.fluxes_in_form or (problem.writing == "WeakForm" and field.auxiliary)


def _boundary(problem, field):
    sources = {}
    for each in field.boundary:
        if each.kind == "flux":
            source = "'neumann'" if _fluxes_in_form(problem, field) else f"fs.Flux({each.value!r})"
        else:
            source = repr(each.kind) if each.value == "0" else f"fs.Dirichlet({each.value!r})"
        sources[_part(problem, each.side)] = source
    if len(set(sources.values())) == 1:
        return source
    named = [(part, source) for part, source in sources.items() if source != "'neumann'"]
    return _mapping(named + [("rest", "'neumann'")] * (len(named) < len(sources)))


def _covariance(covariance):
    if covariance.kind == "white":
        return "fs.WhiteNoise()"
    if covariance.kind == "laplacian":
        return f"fs.LaplacianNoise({covariance.modes}, {covariance.decay})"
    return f"fs.SeriesNoise({list(covariance.eigenvalues)}, {list(covariance.functions)})"


def _first_noise(problem):
    return _covariance(problem.processes[0].covariance) if problem.processes else None


def _initial(field):
    return f"fs.Nodal({field.initial!r})" if field.nodal else repr(field.initial)


def _diffusion(field):
    if not field.noise:
        return "0"
    term = field.noise[0]
    return repr(term.sigma) if term.axis is None else f"fs.Conserved({term.sigma!r})"


def _drift(problem, field, with_diffusivity=True):
    # In one dimension a vector is written as its only component.
    terms = [*field.reactions, *(f"div({flux.replace(',)', ')')})" for flux in field.fluxes)]
    if with_diffusivity and field.diffusivity != "0":
        if not isinstance(field.diffusivity, str):
            diffusion = f"div(({', '.join(diffusive_flux(field, problem.dimension))}))"
        elif field.diffusivity.endswith("*1") and "material" not in field.diffusivity:
            diffusion = f"{field.diffusivity}*laplace({field.name})"
        else:
            diffusion = f"div({field.diffusivity}*grad({field.name}))"
        terms.append(diffusion if field.factor == "1" else f"({field.factor})*{diffusion}")
    return repr(_sum(terms))


def _spde(problem):
    (field,) = problem.fields
    plain, nu = field.factor == "1", field.diffusivity
    return _call(
        "SPDE",
        problem,
        drift=_drift(problem, field, with_diffusivity=not plain),
        diffusion=_diffusion(field),
        initial=_initial(field),
        noise=_first_noise(problem),
        diffusivity=repr(nu if isinstance(nu, str) else list(map(list, nu))) if plain else 0,
        boundary=_boundary(problem, field),
    )


def _system(problem):
    evolving = [field for field in problem.fields if not field.auxiliary]
    noisy = [field for field in evolving if field.noise]
    noises = {e.name: _covariance(problem.processes[e.noise[0].process].covariance) for e in noisy}
    return _call(
        "System",
        problem,
        drift=_mapping((e.name, _drift(problem, e)) for e in evolving),
        initial=_mapping((e.name, _initial(e)) for e in evolving),
        diffusion=_mapping((e.name, _diffusion(e)) for e in noisy),
        auxiliary=_mapping((e.name, _drift(problem, e)) for e in problem.fields if e.auxiliary),
        noise=_mapping(noises.items()) if len(set(noises.values())) > 1 else _first_noise(problem),
        shared_noise=len(problem.processes) < len(noisy),
        boundary=_mapping((e.name, _boundary(problem, e)) for e in problem.fields),
    )


def _weak_form(problem):
    drift, diffusion, several = [], [], len(problem.fields) > 1
    for number, field in enumerate(problem.fields):
        v = f"v[{number}]" if several else "v"
        sources = [*field.reactions, *[f"-{field.name}"] * field.auxiliary]
        drift += [f"({source})*{v}*dx" for source in sources]
        if field.diffusivity != "0":
            flux = ", ".join(diffusive_flux(field, problem.dimension))
            drift.append(f"-dot(as_vector([{flux}]), grad(({field.factor})*{v}))*dx")
        drift += [f"-dot(as_vector({flux}), grad({v}))*dx" for flux in field.fluxes]
        drift += [
            f"({each.value})*{v}*ds({_part(problem, each.side)!r})"
            for each in field.boundary
            if each.kind == "flux" and _fluxes_in_form(problem, field)
        ]
        for term in field.noise:
            dW = f"dW[{problem.processes[term.process].field}]" if several else "dW"
            tested = v if term.axis is None else f"(-{v}.dx({term.axis}))"
            diffusion.append(f"({term.sigma})*{dW}*{tested}*dx")
    return [
        "from ufl import as_vector, conditional as where, cos, dot, exp, grad, sin, sqrt, tanh",
        *_form("drift", ["ds"], drift, problem),
        *_form("diffusion", ["dW"], diffusion, problem),
        *_call(
            "WeakForm",
            problem,
            drift="drift",
            diffusion="diffusion" if diffusion else None,
            initial=_mapping((e.name, _initial(e)) for e in problem.fields if not e.auxiliary),
            noise=_first_noise(problem),
            boundary=_mapping((e.name, _boundary(problem, e)) for e in problem.fields),
            fields=problem.names,
            auxiliary=[field.name for field in problem.fields if field.auxiliary],
        ),
    ]


def _form(name, arguments, terms, problem):
    if not terms:
        return []
    axes = list(enumerate(AXES[: problem.dimension]))
    arguments = ["u", "v", "t", "x", "dx", *arguments, *dict(problem.parameters)]
    arguments += ["material"] * any("material" in term for term in terms)
    slopes = {f"{u}_{axis}": f"{u}.dx({i})" for u in problem.names for i, axis in axes}
    return [
        f"def {name}({', '.join(arguments)}):",
        f"    {', '.join(problem.names)} = u",
        f"    {', '.join(axis for _, axis in axes)} = {', '.join(f'x[{i}]' for i, _ in axes)}",
        f"    {', '.join(slopes)} = {', '.join(slopes.values())}",
        "    return (",
        "        " + "\n        + ".join(terms),
        "    )",
    ]


def _sode(problem):
    drift, lines = [_sum(field.reactions) for field in problem.fields], []
    if problem.engine == "numpy":  # `float` keeps the function from being traced.
        lines = [
            "from numpy import cos, exp, sin, tanh",
            f"def drift({', '.join(['state', 't', *dict(problem.parameters)])}):",
            f"    {', '.join(problem.names)}, = map(float, np.ravel(state))",
            f"    return np.array([{', '.join(drift)}])",
        ]
    rows = [[term.sigma for term in field.noise] for field in problem.fields]
    diagonal = len(rows[0]) < len(problem.processes)
    return lines + _call(
        "SODE",
        problem,
        drift="drift" if lines else drift,
        diffusion=[row[0] for row in rows] if diagonal else rows,
        initial=[field.initial for field in problem.fields],
        variables=problem.names,
    )


def _observable(problem, observable):
    formula = repr(observable.formula)
    return {
        "integral": formula,
        "probe": f"fs.Probe({formula}, at={observable.point})",
        "maximum": f"fs.Maximum({formula})",
        "boundary integral": f"fs.BoundaryIntegral({formula}, {_part(problem, observable.side)!r})",
        "time average": f"fs.TimeAverage({formula})",
    }[observable.kind]


def _runs(problem):
    observables = _mapping((each.kind, _observable(problem, each)) for each in problem.observables)
    lines = [
        f"common = dict(scheme={problem.scheme!r}, solver=fs.Newton({NEWTON_TOLERANCE}), "
        f"batch_size={problem.batch_size})",
        f"common['observables'] = {observables}",
        "solutions = []",
    ]
    t_end, start = 0, f"paths={problem.paths}, seed={problem.seed}"
    for number, run in enumerate(problem.runs):
        if number and problem.stored_start:
            lines += [
                "import tempfile",
                "with tempfile.TemporaryDirectory() as folder:",
                "    solutions[-1].save(folder + '/start')",
                "    solutions[-1] = fs.load(folder + '/start')",
            ]
        t_end = round(t_end + run.steps * run.step_size, 12)
        if problem.own_increments:
            shape = problem.paths, run.steps, sum(e.covariance.modes for e in problem.processes)
            normal = f"np.random.default_rng({problem.seed}).normal"
            lines.append(f"increments = {normal}(0, {run.step_size}**0.5, {shape})")
            start += ", increments=increments"
        grid = f"t_end={t_end}, steps={run.steps}, frames={run.steps}"
        lines.append(f"solutions.append(fs.solve(equation, space, {grid}, {start}, **common))")
        start = "start=solutions[-1]"
    return lines
