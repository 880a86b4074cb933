"""`Solution`, which `solve` returns: the recorded arrays, and all that a user can do with them."""

from dataclasses import dataclass, fields
from pathlib import Path
from typing import Self

from numpy.typing import ArrayLike

from fespde.discretisation.contract import Space
from fespde.equations.equation import Equation
from fespde.errors import InputError
from fespde.fem.dolfinx_import import require_dolfinx
from fespde.mesh.triangulation import Triangulation
from fespde.results import distribution, driving_noise, exports, pictures
from fespde.results.ensemble import (
    Ensemble,
    Quantity,
    by_field,
    equation_fields,
    frame_at,
    history,
    labelled,
    require_mesh,
)
from fespde.results.evaluation import checked_points, evaluated
from fespde.results.report import Report
from fespde.results.result import Result
from fespde.results.run_report import run_report
from fespde.results.storage import Tree
from fespde.results.stored import Stored
from fespde.runtime.arrays import Floats
from fespde.runtime.files import FileName
from fespde.runtime.foreign import (
    Communicator,
    DolfinxFunction,
    DolfinxSpace,
    JsonObject,
    PandasFrame,
    PyvistaGrid,
    XarrayDataset,
)
from fespde.runtime.validation import choice


@dataclass(frozen=True, eq=False, repr=False)
class Solution(Ensemble, Result):
    """The paths of one equation at the saved times, whole on every rank."""

    kind = "run"

    @classmethod
    def from_stored(cls, stored: Stored) -> Self:
        components = tuple(stored.arrays["components"].split())
        # Format version 1 has no names of fields, since an SPDE had u alone.
        names = tuple(stored.arrays.get("fields", "" if components else "u").split())
        arrays: JsonObject = stored.arrays | {"components": components, "fields": names}
        return cls(**arrays, summary=stored.summary)

    def at(self, points: ArrayLike) -> Floats:
        """The kept paths at any points of the domain. Rank-local.

        Args:
            points: Shape (n, d).

        Returns:
            Shape (kept paths, times, n). Several fields have an axis before the points.

        Raises:
            InputError: For a point outside the domain, and for an SODE.
        """
        require_mesh(self, "values at points")
        return evaluated(self, self.values, checked_points(points, self.points.shape[1]))

    def quantiles(self, name: str, q: ArrayLike = (0.05, 0.5, 0.95)) -> Floats:
        """An observable's quantiles over all paths.

        A path that has not hit counts as the latest, so a quantile is `inf` until enough have hit.
        Where a path is NaN, as after a blow-up, the quantiles are NaN and a warning counts it.

        Args:
            name: One of `observables`.
            q: A number from 0 to 1, or several.

        Returns:
            Shape (len(q), times), or (times,) for one number.

        Raises:
            InputError: For an unknown name, or a q that is not from 0 to 1.
        """
        return distribution.quantiles(self, name, q)

    def histogram(
        self, name: str, bins: ArrayLike | None = None, *, time: float | None = None
    ) -> distribution.Histogram:
        """An observable's distribution over all paths, at one time.

        Args:
            name: One of `observables`.
            bins: Their number, or their edges; by default up to 60 that span the values.
            time: One of the saved times; by default the last.

        Returns:
            An object with `counts`, `edges` and `density`. It counts the paths that are in no bin
            in `not_hit`, `not_finite` and `outside`.

        Raises:
            InputError: For an unknown name, a time that was not saved, or edges out of order.
        """
        return distribution.histogram(self, name, frame_at(self, time), bins)

    def increments(self, path: int | range | None = None) -> Floats:
        """The Brownian increments that drove some paths, made again from the seed. Rank-local.

        Args:
            path: A path's number or a range of them, kept or not; by default all that were kept.

        Returns:
            Δβ of shape (paths, steps, modes), as `solve` takes it in `increments`.

        Raises:
            InputError: For a path that was not computed, or a run on increments of your own.
        """
        return driving_noise.increments(self, path)

    def wiener_process(
        self, equation: Equation, space: Space, path: int | range | None = None
    ) -> Floats:
        """The field W = Σ √λ_k g_k β_k that drove some paths, from 0 at the first time. Rank-local.

        Args:
            equation, space: Those that were solved. A result does not store the modes g_k.
            path: As in `increments`.

        Returns:
            W at `points`, shape (paths, times, nodes). Several noises have an axis before the
            nodes.

        Raises:
            InputError: As `increments`; and for another case, an SODE, or `WhiteNoise()` on a
                mesh, which has no values at points.
        """
        return driving_noise.wiener_process(self, equation, space, path)

    def plot(
        self,
        view: str = "overview",
        *,
        file: FileName | None = None,
        path: int | None = None,
        time: float | None = None,
        limits: tuple[float, float] | None = None,
        comm: Communicator = None,
    ) -> Path | None:
        """Draw the solution in a window, in the notebook or in a file.

        Not collective: the first rank of `comm`, by default of the job, draws the whole domain,
        and the others only check the arguments.
        Every field of a system is drawn; `solution["c"].plot()` draws one.

        Args:
            view: "overview", "sample", "mean", "deviation", "observables" or "distribution".
            file: A picture (.png, .pdf, .svg, .jpg) or an animation (.gif). With no file and no
                display, or under mpirun, the picture goes to fespde-VIEW.png.
            path: The number of a kept path; by default the first.
            time: One of the saved times, at which an animation ends; by default the last.
            limits: The ends of the colour scale, or of a graph's vertical axis.
            comm: An mpi4py communicator.

        Returns:
            The file that this rank wrote, if any.

        Raises:
            InputError: For a view, path or time that it lacks, or a file that cannot be written.
            FespdeError: In 2D and 3D, on a machine with neither a display nor EGL.
        """
        return pictures.plot(self, view, file, path, time, limits, comm)

    def export(self, file: FileName, *, comm: Communicator = None) -> Path | None:
        """Write every saved time for ParaView (.vtkhdf, .xdmf), or the observables (.csv).

        Args:
            file: Its suffix chooses the format.
            comm: The communicator whose first rank writes. The call is not collective.

        Returns:
            The file that this rank wrote, if any.

        Raises:
            InputError: For a format that does not suit it, or a file that cannot be written.
        """
        return exports.export(self, file, comm)

    def to_xarray(self) -> XarrayDataset:
        """The fields, their statistics and the observables, with labelled axes. Rank-local.

        Returns:
            An `xarray.Dataset`. A field u gives `u`, `u_mean`, `u_variance` and `u_standard_error`,
            along x, y and z if the nodes form a grid and otherwise along `node`. An SODE's is
            `state`, along `component`. If only some paths were kept, their dimension is
            `kept_path`, and not `path`.
        """
        return exports.to_xarray(self)

    def to_pandas(self, rows: str = "statistics") -> PandasFrame:
        """The observables as a table.

        Args:
            rows: "statistics" gives a row for each time, with means, standard errors and the
                paths that have not hit or blew up; it has an SODE's components too. "paths" gives
                a row for each path and time, and a column for each observable.

        Returns:
            A `pandas.DataFrame`.

        Raises:
            InputError: If there is no observable, or for other `rows`.
        """
        return exports.to_pandas(self, rows)

    def to_pyvista(self, *, time: float | None = None) -> PyvistaGrid:
        """The fields at one time, for pyvista. Rank-local.

        Args:
            time: One of the saved times; by default the last.

        Returns:
            A `pyvista.UnstructuredGrid` with the point data "mean", "deviation" and "path_N" for
            each kept path. A system's begin with the field's name, as in "c_mean".

        Raises:
            InputError: For a time that was not saved, and for an SODE.
        """
        return exports.to_pyvista(self, time)

    def to_function(
        self,
        view: str = "sample",
        *,
        path: int | None = None,
        time: float | None = None,
        space: DolfinxSpace = None,
    ) -> DolfinxFunction:
        """One field at one time, for DOLFINx. Of a system, write `solution["c"].to_function()`.

        Args:
            view: "sample", "mean" or "deviation".
            path: The number of a kept path; by default the first.
            time: One of the saved times; by default the last.
            space: A scalar function space to interpolate in, which is collective on its ranks.
                With none the result is P1 on a copy of the whole mesh, and the call is rank-local.

        Returns:
            A `dolfinx.fem.Function`.

        Raises:
            InputError: For a path or time that it lacks, several fields, an SODE, or a `space`
                that reaches outside the domain.
        """
        require_mesh(self, "a DOLFINx Function")
        field, *others = by_field(self)
        if others:
            raise InputError(
                f"a Function holds one field, and this solution has {', '.join(self.fields)}. "
                f'Choose one, as in solution["{field}"].to_function().'
            )
        quantity = choice(view, "view", Quantity)
        values = history(self, quantity, path)[frame_at(self, time)]
        require_dolfinx()
        # DOLFINx is slow to import, and optional.
        from fespde.fem.dolfinx_mesh import interpolant, nodal_function

        mesh, name = Triangulation(self.points, self.cells), labelled(field, quantity.value)
        if space is None:
            return nodal_function(mesh, values, name)
        return interpolant(mesh, values, name, space)

    def stored_arrays(self) -> Tree:
        arrays = {each.name: vars(self)[each.name] for each in fields(Ensemble)}
        del arrays["summary"]
        if not self.history.size:
            del arrays["history"]
        if not self.parameters:
            del arrays["parameters"]
        return arrays | {key: " ".join(arrays[key]) for key in ("components", "fields")}

    def _stored_case(self) -> JsonObject:
        case = self.summary["case"]
        return case if self.fields == equation_fields(self) else {**case, "field": self.fields[0]}

    def _report(self) -> Report:
        return [repr(self)[1:-1], run_report(self)]

    def __str__(self) -> str:
        return repr(self)

    def __repr__(self) -> str:
        size = f"{len(self.points)} {'components' if self.components else 'nodes'}"
        if names := ", ".join(by_field(self)):
            size += f", field{'s' * (len(self.fields) > 1)} {names}"
        return (
            f"<Solution: {self.paths} paths ({len(self.values)} kept), {size}, "
            f"{len(self.times)} times up to {self.times[-1]:g}>"
        )
