"""Every example in the README and the manual runs, with no warning.

A page runs in an empty folder that has meshes/ and demos/. Its `python` blocks share one
namespace; a `toml` block whose first line is `# name.toml` becomes that file; the `$` lines of a
`console` block are run by a shell. `sh` blocks, which install and build, are left to .ci/run.
"""

import re
import shutil
from pathlib import Path

import pytest
from support import mpi

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^```(\w*)\n(.*?)^```$", re.MULTILINE | re.DOTALL)


def statements(page):
    """The page's examples as Python."""
    for language, text in BLOCK.findall(page.read_text("utf-8")):
        if language == "python":
            yield text
        elif language == "toml" and (named := re.match(r"# (\S+\.toml)\n", text)):
            yield f"__import__('pathlib').Path({named[1]!r}).write_text({text!r}, 'utf-8')"
        elif language == "console":
            for command in re.findall(r"^\$ (.*)$", text.replace("\\\n", ""), re.MULTILINE):
                yield f"__import__('subprocess').run({command!r}, shell=True, check=True)"


@pytest.mark.slow
@pytest.mark.parametrize("page", [p for p in PAGES if any(statements(p))], ids=lambda p: p.name)
def test_the_examples_run(page, tmp_path):
    for folder in ("meshes", "demos"):
        shutil.copytree(ROOT / folder, tmp_path / folder)
    (tmp_path / "page.py").write_text("\n".join(statements(page)), "utf-8")
    result = mpi.run("page.py", cwd=tmp_path, DISPLAY="", WAYLAND_DISPLAY="")
    assert not re.search("Traceback|FespdeWarning|^warning:", result.stderr, re.MULTILINE), (
        result.stderr
    )


def leads_somewhere(page, name, anchor):
    target = page.parent / name if name else page
    if not (anchor and target.exists()):
        return target.exists()
    headings = re.findall(r"^#+ (.*)", BLOCK.sub("", target.read_text("utf-8")), re.MULTILINE)
    return anchor in (re.sub(r"[^\w -]", "", each.lower()).replace(" ", "-") for each in headings)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_links_lead_somewhere(page):
    prose = BLOCK.sub("", page.read_text("utf-8"))
    links = re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", prose)
    assert [link for link in links if not leads_somewhere(page, *link)] == []


def test_the_readme_lists_every_page():
    readme = PAGES[0].read_text("utf-8")
    assert [page.name for page in PAGES[1:] if f"docs/{page.name}" not in readme] == []


def test_the_architecture_names_files_that_exist():
    text = (ROOT / "docs/architecture.md").read_text("utf-8")
    names = set(re.findall(r"`([\w/]+(?:\.py|\.c|\.h|/))`", text))
    folders = (ROOT, ROOT / "fespde", ROOT / "fespde/fem/batched")
    assert len(names) > 50
    assert [name for name in names if not any((each / name).exists() for each in folders)] == []
