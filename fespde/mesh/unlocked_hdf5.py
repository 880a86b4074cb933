"""meshio's readers of HDF5 files, on file systems where HDF5 cannot take its lock."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

_THROUGH_H5PY = ("xdmf", "med", "h5m", "cgns", "hmf")


@contextmanager
def unlocked_hdf5(format_name: str) -> Iterator[None]:
    """The readers open their files by name, with no way to pass an option.

    HDF5_USE_FILE_LOCKING counts only before HDF5 starts, and would unlock the user's files too.
    """
    with ExitStack() as stack:
        if format_name in _THROUGH_H5PY:
            import h5py

            file = h5py.File

            def from_stream(name: str, mode: str) -> Any:
                return stack.enter_context(file(stack.enter_context(Path(name).open("rb")), mode))

            stack.callback(setattr, h5py, "File", file)
            h5py.File = from_stream
        elif format_name == "exodus":
            import netCDF4

            dataset = netCDF4.Dataset
            stack.callback(setattr, netCDF4, "Dataset", dataset)
            vars(netCDF4)["Dataset"] = lambda name: dataset("mesh", memory=Path(name).read_bytes())
        yield
