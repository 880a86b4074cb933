"""Real windows on a virtual screen. They need Xvfb and xdotool, so `make windows` runs them."""

import subprocess
import time

import pytest
from PIL import ImageGrab
from support import mpi
from support.pictures import red_and_blue

SCRIPT = """
import sys
from support.pictures import box, multiples

mesh = box([(0, 1)] * int(sys.argv[1]), 8)
print(multiples(lambda t, x, *_: x - 0.5 + 0 * t, mesh, times=range(5)).plot())
"""


def start_screen():
    """An X server on a number that is free, and its name."""
    arguments = ["Xvfb", "-displayfd", "1", "-screen", "0", "1600x1000x24", "-nolisten", "tcp"]
    arguments.append("-noreset")  # or it turns clients away for a moment after each screenshot
    server = subprocess.Popen(arguments, stdout=subprocess.PIPE, text=True)
    with server.stdout:
        return server, f":{server.stdout.readline().strip()}"


@pytest.fixture
def display():
    server, name = start_screen()
    yield name
    server.terminate()
    server.wait()


@pytest.mark.parametrize("dimension", [1, 2, 3])
def test_a_window_shows_both_phases_until_it_is_closed(dimension, display, tmp_path):
    variables = mpi.environment(DISPLAY=display)
    command = mpi.command("-c", SCRIPT, dimension)
    with subprocess.Popen(command, env=variables, stdout=subprocess.PIPE, text=True) as program:
        try:
            deadline, shown = time.monotonic() + 120, False
            while program.poll() is None:
                assert time.monotonic() < deadline
                time.sleep(0.5)
                if shown:
                    subprocess.run(
                        ["xdotool", "mousemove", "300", "300", "key", "q"], env=variables
                    )
                else:
                    phases = red_and_blue(ImageGrab.grab(xdisplay=display))
                    shown = min(phase.mean() for phase in phases) > 0.008
        finally:
            program.kill()
        assert (shown, program.returncode, program.stdout.read()) == (True, 0, "None\n")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("dimension", [1, 2])
def test_a_display_that_has_gone_gives_a_file(dimension, tmp_path):
    server, name = start_screen()
    server.terminate()
    server.wait()
    assert mpi.run("-c", SCRIPT, dimension, DISPLAY=name).stdout == "fespde-overview.png\n"
    assert (tmp_path / "fespde-overview.png").read_bytes().startswith(b"\x89PNG")
