"""docs/notebook.ipynb runs in a real kernel, and shows what its text says."""

from pathlib import Path

import nbformat
import pytest
from jupyter_client import AsyncKernelManager
from nbclient import NotebookClient
from support import mpi

NOTEBOOK = Path(__file__).parents[2] / "docs/notebook.ipynb"


@pytest.mark.slow
def test_the_notebook_shows_a_table_and_pictures_with_no_warning(tmp_path, tmp_path_factory):
    notebook, private = nbformat.read(NOTEBOOK, as_version=4), tmp_path_factory.mktemp("kernel")
    assert not any(cell.get("outputs") for cell in notebook.cells), "Commit it without outputs."
    kernel = AsyncKernelManager(transport="ipc", connection_file=str(private / "k.json"))
    kernel.ip = str(private / "k")
    variables = mpi.environment(IPYTHONDIR=str(private))
    variables.pop("MPLBACKEND", None)
    client = NotebookClient(notebook, km=kernel, timeout=300, startup_timeout=120)
    client.execute(cwd=tmp_path, env=variables, cleanup_kc=True)

    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert "Warning" not in "".join(output.get("text", "") for output in outputs)
    table, picture, times, graph = (output.data for output in outputs if "data" in output)
    assert "<table" in table["text/html"]
    assert "switch" in table["text/html"]
    assert "image/png" in picture.keys() & graph.keys()
    figures = dict(line.split() for line in times["text/plain"].splitlines()[:-1])
    assert float(figures["count"]) == 256
    assert 0 < float(figures["min"]) < float(figures["75%"]) < 40
    assert not list(tmp_path.iterdir())
