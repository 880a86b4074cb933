"""Check that the examples in the released manuals run unchanged and give the same numbers.

Each page runs on its own release and on the working tree, in an empty folder with that release's
meshes/ and demos/. What the release gives is kept under build/released/.

The second release changed some numbers of the first on purpose: the intervals of a study, and the
paths that an estimate takes. Wherever the two differ, today's code is held to the second.
"""

import argparse
import hashlib
import os
import pickle
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

HERE = Path(__file__).resolve().parent
sys.path.insert(0, str(HERE.parent))

from released.history import BUILD, FIRST, ROOT, SECOND, unpacked  # noqa: E402
from released.numbers_of import distance  # noqa: E402
from support import mpi  # noqa: E402

TOLERANCE = 1e-6
BLOCK = re.compile(r"^```(\w*)\n(.*?)^```$", re.MULTILINE | re.DOTALL)


class PageError(Exception):
    """An example did not run to its end."""


def examples(page):
    """The page's examples as Python, by the rules under which those releases tested them."""
    for language, text in BLOCK.findall(page.read_text("utf-8")):
        if language == "python":
            yield text
        elif language == "toml" and (named := re.match(r"# (\S+\.toml)\n", text)):
            yield f"__import__('pathlib').Path({named[1]!r}).write_text({text!r}, 'utf-8')"
        elif language == "console":
            for command in re.findall(r"^\$ (.*)$", text.replace("\\\n", ""), re.MULTILINE):
                yield f"__import__('subprocess').run({command!r}, shell=True, check=True)"


def pages(commit):
    tree = unpacked(commit)
    every = [tree / "README.md", *sorted(tree.glob("docs/*.md"))]
    return [page for page in every if any(examples(page))]


def script(page, code, file):
    lines = ["import recorder as _recorder", f"_recorder.begin({str(code)!r})"]
    for number, example in enumerate(examples(page), 1):
        lines += [example, f"_recorder.after_example({number}, globals())"]
    return "\n".join([*lines, f"_recorder.end({str(file)!r})"])


def run(commit, page, code, file):
    """Run the page with the package that lies in the folder `code`, and store its numbers."""
    with tempfile.TemporaryDirectory() as scratch:
        folder, command = Path(scratch, "page"), Path(scratch, "fespde")
        for name in ("meshes", "demos"):
            shutil.copytree(unpacked(commit) / name, folder / name)
        shutil.copy(HERE / "recorder.py", folder)
        (folder / "page.py").write_text(script(page, code, file), "utf-8")
        # The installed command names a function of today's code, which a release may not have.
        command.write_text(f'#!/bin/sh\nexec "{sys.executable}" -m fespde "$@"\n')
        command.chmod(0o755)
        variables = {"PATH": os.pathsep.join([scratch, mpi.SEARCH_PATH]), "PYTHONPATH": str(code)}
        result = subprocess.run(
            mpi.command("page.py"),
            cwd=folder,
            env=mpi.environment(DISPLAY="", WAYLAND_DISPLAY="", **variables),
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
        )
    if result.returncode or "Traceback" in result.stderr:
        raise PageError(f"it fails with the code in {code}:\n{result.stderr}")


def released_numbers(commit, page, release):
    """What the page of one commit gives with the code of a release."""
    recorder = hashlib.sha256((HERE / "recorder.py").read_bytes()).hexdigest()[:8]
    file = BUILD / commit / f"{page.stem}-{release}-{recorder}.pickle"
    if not file.exists():
        run(commit, page, unpacked(release), file)
    return pickle.loads(file.read_bytes())


def expected_numbers(commit, page):
    """The arrays by name, and how many of them the second release has changed or dropped."""
    own, later = released_numbers(commit, page, commit), released_numbers(commit, page, SECOND)
    shared = [name for name in own if name in later]
    changed = {name: later[name] for name in shared if distance(later[name], own[name]) > TOLERANCE}
    return {name: own[name] for name in shared} | changed, len(changed) + len(own) - len(shared)


def todays_numbers(commit, page):
    file = BUILD / commit / f"{page.stem}-today.pickle"
    run(commit, page, ROOT, file)
    return pickle.loads(file.read_bytes())


def agrees(commit, page):
    """Compare one page, and print the outcome. Today's results may have further numbers."""
    title = f"{commit} {page.name}"
    try:
        (expected, changed), found = expected_numbers(commit, page), todays_numbers(commit, page)
    except PageError as error:
        print(f"FAILED {title}: {error}", flush=True)
        return False
    distances = {name: distance(found[name], expected[name]) for name in expected if name in found}
    faults = [f"{name} is missing" for name in expected if name not in found]
    faults += [f"{name} differs by {d:.1e}" for name, d in distances.items() if d > TOLERANCE]
    count, largest = sum(each.size for each in expected.values()), max([0, *distances.values()])
    verdict = "FAILED" if faults else "passed"
    note = f"; {changed} arrays are as {SECOND} changed them" if changed else ""
    print(f"{verdict} {title}: {count:,} numbers, which differ by {largest:.1e} at most{note}")
    print("".join(f"    {fault}\n" for fault in faults), end="", flush=True)
    return not faults


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("pages", nargs="*", help="such as README or noise; by default all")
    parser.add_argument("--commit", choices=[FIRST, SECOND], help="by default both")
    arguments = parser.parse_args()
    commits = [arguments.commit] if arguments.commit else [FIRST, SECOND]
    every = [(commit, page) for commit in commits for page in pages(commit)]
    known, wanted = {page.stem for _, page in every}, {Path(name).stem for name in arguments.pages}
    if unknown := wanted - known:
        parser.error(f"{min(unknown)} has no examples. Choose from {', '.join(sorted(known))}.")
    outcomes = [agrees(commit, page) for commit, page in every if page.stem in (wanted or known)]
    print(f"{sum(outcomes)} of {len(outcomes)} pages agree.")
    return 0 if all(outcomes) else 1


if __name__ == "__main__":
    sys.exit(main())
