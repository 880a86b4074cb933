"""The argument `callback` of `solve`: a function of the user's that sees every step."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from fespde.discretisation.contract import Discretisation
from fespde.errors import InputError, suggestion
from fespde.run.tally import Tally
from fespde.run.time_loop import EnsembleState
from fespde.runtime.arrays import Floats
from fespde.runtime.messages import warn
from fespde.runtime.ranks import Ranks


@dataclass(frozen=True, eq=False)
class Step:
    """A batch of paths at one time. Its arrays are read-only, and stay valid if they are kept."""

    number: int
    """How many steps are taken: 0 at the first time."""
    time: float
    """The time that the batch has reached."""
    paths: range
    """The numbers of the batch's paths."""
    values: Floats
    """Shape (paths, nodes or components). Several fields have an axis before the nodes."""
    points: Floats
    """As in the `Solution`."""
    fields: tuple[str, ...]
    """The names of an SPDE's fields."""
    components: tuple[str, ...]
    """An SODE's variables."""

    def __getitem__(self, name: str) -> Floats:
        """One field or component of the batch.

        Args:
            name: One of `fields` or `components`.

        Returns:
            A field, shape (paths, nodes); or a component, shape (paths,).

        Raises:
            InputError: For an unknown name.
        """
        names = self.fields or self.components
        if name not in names:
            message = f"no field or component is named {name!r}. {suggestion(str(name), names)}"
            raise InputError(message, "name")
        return self.values if len(self.fields) == 1 else self.values[:, names.index(name)]


type Callback = Callable[[Step], object]


def check_callback(callback: Callback | None) -> None:
    """Refuse a callback that cannot be called with one argument."""
    try:
        if callback is not None:
            inspect.signature(callback).bind(None)
    except TypeError:
        raise InputError(
            f"callback = {getattr(callback, '__name__', callback)} is not a function of one "
            "argument. Give one such as lambda step: print(step.time, step.values.max()).",
            "callback",
        ) from None
    except ValueError:  # Some built-in functions have no signature.
        pass


@dataclass
class CallbackRecorder:
    """Shows each batch to the user's function, on the first rank of the team that computes it."""

    callback: Callback
    discretisation: Discretisation
    points: Floats
    """The whole mesh's nodes, on the team's first rank."""
    seen: int = 0
    """How many states of single paths this rank has shown."""

    @staticmethod
    def of(callback: Callback, discretisation: Discretisation) -> "CallbackRecorder":
        """Collective on the team."""
        geometry = discretisation.geometry
        points = geometry.node_share.whole(geometry.points, 0, everywhere=False)
        return CallbackRecorder(callback, discretisation, points)

    def blank(self, paths: range) -> Tally:
        return Tally([paths])

    def record(self, tally: Tally, state: EnsembleState) -> None:
        geometry, paths = self.discretisation.geometry, tally.spans[0]
        with np.errstate(invalid="ignore", over="ignore"):
            values = self.discretisation.nodal(state.batches[0].dofs())
        values = geometry.node_share.whole(values, everywhere=False)
        with geometry.team.together():
            if geometry.team.rank == 0:
                values = values.reshape(len(paths), *geometry.shape[:-1], -1)
                arrays = _read_only(values), _read_only(self.points)
                names = geometry.fields, geometry.components
                self.callback(Step(state.step, state.time, paths, *arrays, *names))
                self.seen += len(paths)

    def warn_unless_seen(self, states: int, ranks: Ranks) -> None:
        """Collective. Warn if the function has seen fewer states of single paths than these."""
        if (seen := sum(ranks.collect(self.seen))) < states:
            warn_of_stored_steps(f"saw only {seen:,} of the paths' {states:,} states")


def warn_of_stored_steps(outcome: str) -> None:
    """Warn that the callback has missed steps, because the folder held them already."""
    warn(
        f"the callback {outcome}, since it does not see the steps that an earlier run has stored "
        "in out. To see them all, give a new folder or none."
    )


def _read_only(array: Floats) -> Floats:
    """Return a view that the user's function cannot write to."""
    view = array.view()
    view.flags.writeable = False
    return view
