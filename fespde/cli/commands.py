"""The subcommands of `fespde`, each of which is a public function here.

All ranks call a subcommand with the parsed options, and only the first rank's output is shown.
"""

import os
import platform
import re
import shlex
from argparse import Namespace
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from importlib import metadata
from pathlib import Path

import fespde as fs
from fespde.cli.case import Case, read_case
from fespde.errors import InputError, suggestion
from fespde.fem.dolfinx_import import stack_versions
from fespde.plotting.output import has_display
from fespde.results.exports import EXPORT_SUFFIXES
from fespde.results.pictures import SUFFIXES
from fespde.results.report import as_text
from fespde.results.run_report import run_report
from fespde.results.storage import is_read_only
from fespde.runtime.files import checked_file
from fespde.runtime.foreign import Json, KeywordArguments
from fespde.runtime.ranks import Ranks
from fespde.runtime.version import VERSION
from fespde.stepping.schemes.catalogue import DEFAULT
from fespde.stepping.stepping import Stepping
from fespde.studies.sweep import swept

type Command = Callable[[Namespace, Ranks], None]
"""A subcommand, which takes the parsed options. All ranks call it."""
type Writer = Callable[..., Path | None]
"""A result's method that takes `file=`, and returns the file that this rank wrote."""

# The command keeps less than Python does, so that a result on disk stays small with many paths.
_KEPT_PATHS = 4
_FRAMES = 16
# Where to look for the key of an error, after the command's table. [noise] comes before [space]:
# both have `modes`, but a space has checked its modes by the time that a computation starts.
_TABLES = ("time", "equation", "noise", "space", "sampling", "solver")
_MESH_PATH = re.compile(r'(?<=")(?:\.\./)+meshes/([^"]+)(?=")')
_EXAMPLE_GROUPS = {"Case files:": "*.toml", "Python scripts, with known answers:": "gallery/*.py"}
_DISTRIBUTIONS = (
    *("numpy", "scipy", "sympy", "h5py", "meshio", "matplotlib", "pyvista"),
    *("mpi4py", "mpich", "dolfinx-solver-real"),
)


def run(options: Namespace, ranks: Ranks) -> None:
    """Solve the paths, print their statistics and store them."""
    case = read_case(options.case, options.set, ranks)
    arguments = _run_arguments(case, options, ranks, "")
    with case.document.blame(*_TABLES, "output"):
        solution = fs.solve(case.equation, case.space, **arguments)
    out = Path(arguments["out"]).expanduser()
    with suppress(BrokenPipeError):  # The files are wanted even if nobody reads the report.
        _say(options, as_text([run_report(solution)]))
    written = []
    with ranks.together():
        if solution.observables:
            written.append(_unless_read_only(out / "observables.csv", solution.export))
        if options.plot:
            written.append(_unless_read_only(out / "overview.png", solution.plot))
    _say(options, f"\nThe result is in {out}", *(f"  {file}" for file in written))


def sweep(options: Namespace, ranks: Ranks) -> None:
    """Solve the paths at each value in [sweep], and leave the table and the picture."""
    case = read_case(options.case, options.set, ranks)
    case.document.require("sweep", "parameter", "values")
    case.document.require("output", "observables")
    given, out = case.arguments("sweep"), _shared_arguments(case, options, "-sweep")["out"]

    def arguments(value: float) -> KeywordArguments:
        varied = case.with_parameter(given["parameter"], value, ranks)
        found = _run_arguments(varied, options, ranks, "-sweep")
        del found["out"], found["overwrite"]
        return {"equation": varied.equation, "space": varied.space, **found}

    with case.document.blame("sweep", *_TABLES, "output"):
        result = swept(given["parameter"], given["values"], arguments, out, options.overwrite, None)
    with suppress(BrokenPipeError):
        _say(options, str(result))
    out = Path(out).expanduser()
    with ranks.together():
        writers: dict[str, Writer] = {"sweep.csv": result.export, "sweep.png": result.plot}
        written = [_unless_read_only(out / name, write) for name, write in writers.items()]
    _say(options, f"\nThe result is in {out}", *(f"  {file}" for file in written))


def _run_arguments(case: Case, options: Namespace, ranks: Ranks, ending: str) -> KeywordArguments:
    """The keyword arguments of `solve`. The default folder's name ends in `ending`."""
    with ranks.together():
        arguments = {"keep_paths": _KEPT_PATHS, **case.sampling(), **case.arguments("output")}
        start = _start(case)
    steps = _stepping(case, start).grid.steps
    if "times" not in arguments:
        arguments.setdefault("frames", min(_FRAMES, steps))
    return arguments | _shared_arguments(case, options, ending) | {"start": start}


def _unless_read_only(file: Path, write: Writer) -> Path | None:
    """Write a file, unless its folder is a read-only result that has the file already."""
    return file if file.exists() and is_read_only(file.parent) else write(file=file)


def converge(options: Namespace, ranks: Ranks) -> None:
    """Run the convergence study in [study]."""
    case = read_case(options.case, options.set, ranks)
    case.document.require("study", "levels")
    arguments = _study_arguments(case, options, "-converge") | case.arguments("study")
    with case.document.blame("study", *_TABLES, "output"):
        result = fs.convergence(case.equation, case.space, **arguments)
    _say(options, str(result), f"\nThe result is in {arguments['out']}")


def compare(options: Namespace, ranks: Ranks) -> None:
    """Compare the schemes in [compare]."""
    case = read_case(options.case, options.set, ranks)
    case.document.require("compare", "schemes", "levels")
    arguments = _study_arguments(case, options, "-compare") | case.arguments("compare")
    for name in ("steps", "step_size", "scheme"):
        arguments.pop(name, None)
    with case.document.blame("compare", *_TABLES, "output"):
        result = fs.compare(case.equation, case.space, **arguments)
    _say(options, str(result), f"\nThe result is in {arguments['out']}")


def _study_arguments(case: Case, options: Namespace, ending: str) -> KeywordArguments:
    """The arguments that `convergence` and `compare` take from tables other than theirs."""
    _refuse_sampling(case, "increments", "start")
    sampled = _some(case.sampling() | case.arguments("output"), "paths", "seed", "observables")
    return _shared_arguments(case, options, ending) | sampled


def estimate(options: Namespace, ranks: Ranks) -> None:
    """Estimate the expectation in [estimate]."""
    case = read_case(options.case, options.set, ranks)
    case.document.require("estimate", "observable", "tolerance")
    _require_steps(case)
    _refuse_sampling(case, "increments", "start", "first_path")
    arguments = _shared_arguments(case, options, "-estimate") | case.arguments("estimate")
    arguments |= _some(case.arguments("sampling"), "seed")
    arguments["observable"] = _observable(case, arguments["observable"])
    with case.document.blame("estimate", *_TABLES):
        result = fs.estimate(case.equation, case.space, **arguments)
    _say(options, str(result), f"\nThe result is in {arguments['out']}")


def check(options: Namespace, ranks: Ranks) -> None:
    """Print which of the theorems' assumptions hold."""
    case = read_case(options.case, options.set, ranks)
    _refuse_sampling(case, "start")
    stepping = _stepping(case, None)
    with case.document.blame(*_TABLES), ranks.together():
        t_end, steps, scheme = stepping.grid.end, stepping.grid.steps, stepping.scheme
        print(fs.check(case.equation, case.space, t_end=t_end, steps=steps, scheme=scheme))


def _require_steps(case: Case) -> None:
    """Refuse a case whose [time] gives neither `steps` nor `step_size`."""
    if "step_size" not in case.arguments("time"):
        case.document.require("time", "steps")


def _start(case: Case) -> fs.Solution | None:
    """The solution in the folder that [sampling] names, if any."""
    if "start" not in case.arguments("sampling"):
        return None
    folder = case.document.file("sampling", "start")
    try:
        found = fs.load(folder)
    except InputError as error:
        raise case.document.error(("sampling", "start"), f"start: {error}") from None
    if not isinstance(found, fs.Solution):
        message = f"start: {folder} holds a study. Give the folder of a run."
        raise case.document.error(("sampling", "start"), message)
    return found


def _stepping(case: Case, start: fs.Solution | None) -> Stepping:
    """The checked contents of [time], for a run that goes on from `start` if that is given."""
    _require_steps(case)
    with case.document.blame("time"):
        given = {"scheme": DEFAULT, "steps": None, **case.arguments("time")}
        t_start = 0.0 if start is None else float(start.times[-1])
        return Stepping.checked(case.equation, **given, solver=case.solver, t_start=t_start)


def _shared_arguments(case: Case, options: Namespace, ending: str) -> KeywordArguments:
    """The arguments that all computing commands take: [time], [solver] and the flags."""
    default = os.path.join("results", options.case.stem + ending)
    return {
        **case.arguments("time"),
        "solver": case.solver,
        "out": default if options.out is None else options.out,
        "overwrite": options.overwrite,
        "progress": options.progress or (False if options.quiet else None),
    }


def _refuse_sampling(case: Case, *keys: str) -> None:
    """Refuse keys of [sampling] that this command cannot obey, and that would change its result."""
    for key in _some(case.arguments("sampling"), *keys):
        message = f"{key} is not for this command. Remove it, as with --set sampling.{key}="
        raise case.document.error(("sampling", key), message)


def _some(arguments: KeywordArguments, *names: str) -> KeywordArguments:
    """Those of the named arguments that are given."""
    return {name: arguments[name] for name in names if name in arguments}


def _observable(case: Case, given: Json) -> Json:
    """The formula of one of [output]'s observables, or `given` if it is a formula itself."""
    named = case.arguments("output").get("observables", {})
    if not isinstance(given, str) or not named:
        return given
    if given in named:
        return named[given]
    try:
        case.equation.observable("", given)
    except InputError:
        if given.isidentifier():
            message = f"observable = {given!r} is not in [output]. {suggestion(given, named)}"
            raise case.document.error(("estimate", "observable"), message) from None
    return given


def _say(options: Namespace, *lines: str) -> None:
    """Print some lines, unless the command is quiet."""
    if not options.quiet:
        print(*lines, sep="\n", flush=True)


def plot(options: Namespace, ranks: Ranks) -> None:
    """Draw or export a stored result, on the first rank."""
    ranks.on_first(lambda: _plot(options))


def _plot(options: Namespace) -> None:
    """Draw or export the result in `options.directory`. The call is rank-local."""
    result, file = fs.load(options.directory), options.out
    draw: Writer
    if isinstance(result, fs.Sweep):
        subject = "a sweep, whose folders have the runs"
        _refuse_flags(options, subject, "field", "path", "time", "limits")
        exported = file is not None and _is_export(file)
        view, draw = "sweep", result.export if exported else partial(result.plot, options.view)
    elif not isinstance(result, fs.Solution):
        _refuse_flags(options, "a study or an estimate", "field", "path", "time", "limits")
        views = _study_views(result)
        view = options.view or next(iter(views))
        if view not in views:
            raise InputError(
                f"--view {view} is not a view of this result. {suggestion(view, views)}"
            )
        draw = views[view]
    else:
        solution = result if options.field is None else result[options.field]
        if file is not None and _is_export(file):
            subject = f"a {file.suffix} file, which holds all"
            _refuse_flags(options, subject, "view", "path", "time", "limits")
            view, draw = "", solution.export
        else:
            view, limits = options.view or "overview", options.limits and tuple(options.limits)
            draw = partial(solution.plot, view, path=options.path, time=options.time, limits=limits)
    if file is None and not has_display():
        prefix = f"{options.field}-" if options.field else ""
        file = options.directory.expanduser() / f"{prefix}{Path(view).name}.png"
    draw(file=file)
    if file is not None:
        print(f"Wrote {file}")


def _study_views(result: fs.Convergence | fs.WorkPrecision | fs.Estimate) -> dict[str, Writer]:
    """The method that draws each view of a study or an estimate. The first is the default."""
    if isinstance(result, fs.Estimate):
        return {"levels": result.plot}
    shared: dict[str, Writer] = {"cost": result.plot_cost, "weak": result.plot_weak}
    return shared if isinstance(result, fs.WorkPrecision) else {"convergence": result.plot} | shared


def _is_export(file: Path) -> bool:
    """Whether a file's suffix asks for an export, and not for a picture."""
    return checked_file(file, SUFFIXES + EXPORT_SUFFIXES).suffix.lower() in EXPORT_SUFFIXES


def _refuse_flags(options: Namespace, subject: str, *names: str) -> None:
    """Refuse the named flags, if they are given, since they do not apply to `subject`."""
    for name in names:
        if vars(options)[name] is not None:
            raise InputError(f"--{name} does not apply to {subject}. Leave it out.")


def examples(options: Namespace, ranks: Ranks) -> None:
    """List the example cases and scripts, or copy one with its mesh."""
    ranks.on_first(
        lambda: (
            _list_examples() if options.name is None else _copy_example(options.name, options.out)
        )
    )


def _example_folder(name: str) -> Path:
    """The folder demos/ or meshes/. It lies inside the package in a wheel, and else beside it."""
    package = Path(fs.__file__).parent
    packaged = package / "examples" / name
    return packaged if packaged.is_dir() else package.parent / name


def _example_files(pattern: str) -> dict[str, Path]:
    """The examples that match a pattern in demos/, by their names."""
    return {file.stem: file for file in sorted(_example_folder("demos").glob(pattern))}


def _list_examples() -> None:
    """Print each example's name, with the title from its first line."""
    groups = {heading: _example_files(pattern) for heading, pattern in _EXAMPLE_GROUPS.items()}
    width = max(len(name) for files in groups.values() for name in files) + 2
    for heading, files in groups.items():
        print(heading)
        for name, file in files.items():
            title = file.read_text(encoding="utf-8").partition("\n")[0].lstrip('#" ')
            print(f"  {name:{width}}{title}")
        print()
    print("Copy one here with `fespde examples NAME`.")


def _copy_example(written: str, folder: Path) -> None:
    """Copy an example and its meshes into `folder`, and say how to run it."""
    known = {
        name: file
        for pattern in _EXAMPLE_GROUPS.values()
        for name, file in _example_files(pattern).items()
    }
    name = written.removesuffix(".toml").removesuffix(".py")
    if name not in known:
        raise InputError(f"there is no example {written!r}. {suggestion(name, known)}")
    text, folder = known[name].read_text(encoding="utf-8"), folder.expanduser()
    case = folder / known[name].name
    files = {case: _MESH_PATH.sub(r"\1", text).encode()}
    files |= {
        folder / mesh: (_example_folder("meshes") / mesh).read_bytes()
        for mesh in _MESH_PATH.findall(text)
    }
    try:
        new = {file: data for file, data in files.items() if not _is_copied(file, data)}
        folder.mkdir(parents=True, exist_ok=True)
        for file, data in new.items():
            with file.open("xb") as stream:
                stream.write(data)
            print(f"Wrote {file}")
    except OSError as error:
        message = f"cannot write to {folder}: {error.strerror}. Choose another folder with --out."
        raise InputError(message) from None
    quoted = shlex.quote(str(case))
    print("Next:", " or ".join(f"`{command} {quoted}`" for command in _next_commands(case, text)))


def _next_commands(case: Path, text: str) -> list[str]:
    """The commands that can run an example, given its text."""
    if case.suffix == ".py":
        return ["python"]
    tables = {"[study]": "converge"} | {
        f"[{name}]": name for name in ("compare", "estimate", "sweep")
    }
    commands = ["run", *(command for table, command in tables.items() if table in text)]
    return [f"fespde {command}" for command in commands]


def _is_copied(file: Path, data: bytes) -> bool:
    """Whether the file is there already. One that the user has changed is refused."""
    if file.exists() and file.read_bytes() != data:
        raise InputError(
            f"{file} exists and differs from the example's. Rename it, or choose another folder "
            "with --out."
        )
    return file.exists()


def version(_options: Namespace, _ranks: Ranks) -> None:
    """Print fespde's version, and below it the stack's."""
    versions = {"python": f"{platform.python_version()} on {platform.machine()}"}
    for name in _DISTRIBUTIONS:
        with suppress(metadata.PackageNotFoundError):
            versions[name] = metadata.version(name)
    try:
        versions |= stack_versions()
    except InputError:
        versions["dolfinx"] = "not installed"
    except ImportError as error:
        versions["dolfinx"] = f"cannot be imported: {error}"
    print("fespde", VERSION)
    for name, found in versions.items():
        print(f"  {name:20} {found}")
