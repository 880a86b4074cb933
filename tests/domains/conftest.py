import pytest

from fespde.fem.dolfinx_import import require_dolfinx

require_dolfinx()


@pytest.fixture(autouse=True)
def eigenpair_cache(tmp_path, monkeypatch):
    """An empty one, or SLEPc would never run again after the first time."""
    folder = tmp_path / "eigenpairs"
    folder.mkdir()
    monkeypatch.setattr("fespde.fem.noise.domain.cache_directory", lambda kind: folder)
    return folder
