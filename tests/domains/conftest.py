import pytest

from fespde.fem.dolfinx_import import require_dolfinx
from fespde.runtime.cache import cache_directory

require_dolfinx()


@pytest.fixture(autouse=True)
def eigenpair_cache(tmp_path_factory, monkeypatch):
    """A cache with the compiled code but no eigenpairs, or SLEPc would only ever run once."""
    folder = tmp_path_factory.mktemp("cache")
    for kind in ("kernels", "forms"):
        cache_directory(kind).mkdir(exist_ok=True)
        (folder / kind).symlink_to(cache_directory(kind).absolute())
    monkeypatch.setenv("FESPDE_CACHE", str(folder))
    return folder
