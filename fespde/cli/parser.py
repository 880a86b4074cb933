"""The grammar of the command line, and its help texts."""

import argparse
import re
from collections.abc import Sequence
from itertools import takewhile
from pathlib import Path
from typing import NoReturn

from fespde.cli import commands
from fespde.errors import InputError, suggestion

_FLAG = re.compile(r"-[^\d.]")  # To argparse, a lone hyphen or a negative number is no flag.


class _Parser(argparse.ArgumentParser):
    """A parser whose mistakes are bad input like any other: one line, printed once under mpirun."""

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}. See `{self.prog} --help`.")

    def refuse_strays(self, strays: Sequence[str]) -> None:
        """Refuse the words that this parser has left over, if there are any."""
        if strays and strays[0].startswith("-"):
            flags = [flag for action in self._actions for flag in action.option_strings[-1:]]
            flag = strays[0].partition("=")[0]
            raise InputError(f"`{self.prog}` has no option {flag}. {suggestion(flag, flags)}")
        if strays:
            fix = "Repeat --set before each key, and put a value with spaces in quotes."
            raise InputError(f"{strays[0]!r} is one word too many. {fix}")


def parse(words: Sequence[str]) -> argparse.Namespace:
    """The options on a command line. Their `command` is the function that carries them out."""
    parser, subparsers = _grammar()
    # fespde's own flags take no values, so the first word that is no flag names the subcommand.
    flags = list(takewhile(_FLAG.match, words))
    options, strays = parser.parse_known_args(flags)
    if rest := words[len(flags) :]:
        name = rest[0]
        if name not in subparsers:
            run = f"Did you mean `fespde run {name}`?"
            advice = run if name.endswith(".toml") else suggestion(name, subparsers)
            raise InputError(f"{name!r} is not a command. {advice}")
        given, left_over = subparsers[name].parse_known_args(rest[1:])
        subparsers[name].refuse_strays(left_over)
        vars(options).update(vars(given))
    parser.refuse_strays(strays)
    if options.version:
        options.command = commands.version
    return options


def _grammar() -> tuple[_Parser, dict[str, _Parser]]:
    """The parser of `fespde` itself, and that of each subcommand by its name."""
    parser = _Parser(
        prog="fespde",
        allow_abbrev=False,
        description="Backward Euler solvers for stochastic PDEs and SDEs. Every command also runs "
        "under mpirun. To start, copy a case with `fespde examples`.",
        epilog="Exit status: 0 when done, 2 for bad input, 1 if the computation failed.",
    )
    parser.add_argument(
        "--version", action="store_true", help="show the versions of fespde and its stack"
    )
    parser.set_defaults(command=lambda _options, _ranks: parser.print_help())
    subparsers = parser.add_subparsers(title="commands", metavar="COMMAND")

    def command(name: str, function: commands.Command, purpose: str) -> argparse.ArgumentParser:
        subparser = subparsers.add_parser(
            name, help=purpose, description=f"fespde {name}: {purpose}.", allow_abbrev=False
        )
        subparser.set_defaults(command=function)
        return subparser

    run = command("run", commands.run, "solve the paths of a case")
    _add_computation(run, "results/NAME")
    run.add_argument("--plot", action="store_true", help="leave a picture, overview.png, in DIR")
    converge = command(
        "converge", commands.converge, "measure the orders of convergence in [study]"
    )
    _add_computation(converge, "results/NAME-converge")
    compare = command("compare", commands.compare, "set the schemes in [compare] side by side")
    _add_computation(compare, "results/NAME-compare")
    estimate = command("estimate", commands.estimate, "estimate the expectation in [estimate]")
    _add_computation(estimate, "results/NAME-estimate")
    sweep = command(
        "sweep", commands.sweep, "solve a case at each value of the parameter in [sweep]"
    )
    _add_computation(sweep, "results/NAME-sweep")
    _add_case(command("check", commands.check, "say which assumptions hold and what is guaranteed"))
    _add_plot(command("plot", commands.plot, "draw or export a stored result"))
    examples = command(
        "examples", commands.examples, "list the example cases and scripts, or copy one"
    )
    examples.add_argument("name", nargs="?", metavar="NAME", help="the example to copy")
    examples.add_argument(
        "--out", type=Path, default=Path(), metavar="DIR", help="where to copy it (default: here)"
    )
    return parser, subparsers.choices


def _add_case(parser: argparse.ArgumentParser) -> None:
    """Add the arguments of every command that reads a case file."""
    parser.add_argument("case", type=Path, metavar="CASE", help="the case file, NAME.toml")
    parser.add_argument(
        "--set",
        action="append",
        default=[],
        metavar="TABLE.KEY=VALUE",
        help="override a key, as in time.steps=512; an empty value removes it; may be repeated",
    )


def _add_computation(parser: argparse.ArgumentParser, folder: str) -> None:
    """Add the arguments of a command that computes, whose results go to `folder` by default."""
    _add_case(parser)
    parser.add_argument(
        "--out",
        metavar="DIR",
        help=f"the result directory, from which the same command resumes (default: {folder})",
    )
    parser.add_argument("--overwrite", action="store_true", help="replace the results in DIR")
    parser.add_argument(
        "--progress", action="store_true", help="show the progress bar outside a terminal too"
    )
    parser.add_argument("--quiet", action="store_true", help="print warnings and errors only")


def _add_plot(parser: argparse.ArgumentParser) -> None:
    """Add the arguments of `fespde plot`."""
    add = parser.add_argument
    add("directory", type=Path, metavar="DIR", help="written by any command that computes")
    add(
        "--view",
        help="of a run: overview (default), sample, mean, deviation, observables or distribution; "
        "of a study: convergence (default), cost or weak; of an estimate: levels; "
        "of a sweep: an observable's name (default: all)",
    )
    add("--field", metavar="NAME", help="one field of a system (default: all)")
    add("--path", type=int, metavar="N", help="the number of a kept path (default: the first)")
    add("--time", type=float, metavar="T", help="one of the saved times (default: the last)")
    add("--limits", type=float, nargs=2, metavar=("LOW", "HIGH"), help="of the colour scale")
    add(
        "--out",
        type=Path,
        metavar="FILE",
        help="a picture (.png, .pdf, .svg, .jpg), an animation (.gif), a time series for ParaView "
        "(.vtkhdf, .xdmf) or the observables (.csv); by default a window, or else DIR/VIEW.png",
    )
