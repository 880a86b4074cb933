"""Getting a pyvista plotter on machines with and without a display."""

import ctypes.util
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import pyvista

from fespde.errors import FespdeError


def can_open_window() -> bool:
    """VTK draws off screen, unseen, when the display does not answer."""
    return _window_class() not in ("vtkEGLRenderWindow", "vtkOSOpenGLRenderWindow")


@contextmanager
def open_plotter(*, off_screen: bool, **layout: Any) -> Iterator[Any]:
    """A plotter that the user's pyvista theme neither changes nor is changed by."""
    # VTK's last resort is OSMesa, and it crashes the process when that library is missing too.
    if _window_class() == "vtkOSOpenGLRenderWindow" and not ctypes.util.find_library("OSMesa"):
        raise FespdeError(
            "pictures in 2D and 3D need a display or EGL, and this machine has neither.\n"
            "Install libegl1 and libgl1-mesa-dri (Debian, Ubuntu), mesa-libEGL and "
            "mesa-dri-drivers (Fedora, RHEL) or mesalib (conda), or export a file for ParaView."
        )
    theme = pyvista.themes.DocumentTheme()
    theme.allow_empty_mesh = True
    if off_screen:
        theme.multi_samples = 0  # slow in software; the image is scaled down instead
    with pyvista.vtk_verbosity("off"):
        plotter = pyvista.Plotter(off_screen=off_screen, notebook=False, theme=theme, **layout)
    try:
        yield plotter
    finally:
        plotter.close()


def _window_class() -> str:
    import vtkmodules.vtkRenderingOpenGL2  # noqa: F401  (registers the kinds of window)
    from vtkmodules.vtkRenderingCore import vtkRenderWindow

    _offer_condas_mesa()
    with pyvista.vtk_verbosity("off"):  # it warns about each kind that it tries in vain
        return str(vtkRenderWindow().GetClassName())


def _offer_condas_mesa() -> None:
    """conda-forge's EGL does not look where its Mesa is listed. The system's drivers go first."""
    if (listed := Path(sys.prefix, "share/glvnd/egl_vendor.d")).is_dir():
        folders = f"/etc/glvnd/egl_vendor.d:/usr/share/glvnd/egl_vendor.d:{listed}"
        os.environ.setdefault("__EGL_VENDOR_LIBRARY_DIRS", folders)
