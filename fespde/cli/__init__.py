"""The `fespde` command. Each subcommand imports what it needs."""

import contextlib
import importlib
import io
import os
import sys
import warnings
from collections.abc import Sequence
from functools import partial
from typing import Any

from fespde.cli.failures import Referee
from fespde.cli.parser import command_line
from fespde.errors import FespdeWarning
from fespde.runtime.ranks import Ranks, is_first_process
from fespde.runtime.startup import raising_signals


def main(arguments: Sequence[str] | None = None) -> int:
    """Collective. The exit status: 0 when done, 2 for bad input, 1 if the computation failed."""
    ranks = Ranks.of()
    with contextlib.ExitStack() as stack:
        referee = stack.enter_context(Referee.of(ranks))
        stack.enter_context(warnings.catch_warnings(action="always", category=FespdeWarning))
        warnings.showwarning = partial(_show_warning, set())
        if isinstance(sys.stdout, io.TextIOWrapper):
            sys.stdout.reconfigure(errors="replace")  # for τ and ± in a legacy locale
        if ranks.rank > 0:
            stack.enter_context(contextlib.redirect_stdout(io.StringIO()))
        stack.callback(_drop_unread_output)
        try:
            with raising_signals():
                options = command_line().parse_args(arguments)
                module, function = ("version", "version") if options.version else options.handler
                getattr(importlib.import_module(f"fespde.cli.{module}"), function)(options, ranks)
        except (Exception, KeyboardInterrupt) as error:
            return referee.report(error)
    return 0


def _drop_unread_output() -> None:
    """If the reader of a pipe has gone, Python would complain of it on leaving."""
    for stream in filter(None, (sys.stdout, sys.stderr)):
        try:
            stream.flush()
        except BrokenPipeError:
            with open(os.devnull, "wb") as nowhere:
                os.dup2(nowhere.fileno(), stream.fileno())


def _show_warning(seen: set[str], message: object, *_: Any, **__: Any) -> None:
    text = " ".join(str(message).split())
    if is_first_process() and text not in seen:
        seen.add(text)
        print("warning:", text, file=sys.stderr, flush=True)
