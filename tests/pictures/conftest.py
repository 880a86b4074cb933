import pytest


@pytest.fixture(autouse=True)
def _no_display(monkeypatch, tmp_path):
    """On a desktop too, no test opens a window or leaves a file."""
    for name in ("DISPLAY", "WAYLAND_DISPLAY", "MPLBACKEND"):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.chdir(tmp_path)
