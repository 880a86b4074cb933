"""Mutate mesh files, case files and expressions, and read them under caps on time and memory.

Each must give a result or an InputError. A mesh that was only cut, or that lost or gained a line
or a word, must be the same mesh or come with a new warning, if its format can tell at all.
"""

import argparse
import random
import resource
import signal
import sys
import tempfile
import warnings
from collections import Counter
from pathlib import Path

import numpy as np
import psutil
from support.cases import FEM_CASE, ROOT, SODE_CASE, SPDE_CASE
from support.mesh_samples import POINTS, SAMPLES, TRIANGLES, VTK
from support.meshes import gmsh_rectangle, write
from support.mutations import CHANGES, CUTS, SHIFTS
from support.random_expressions import expression, read_equation

from fespde.cli.case import read_case
from fespde.errors import FespdeWarning, InputError
from fespde.mesh.files import read_mesh
from fespde.runtime.ranks import Ranks

CPU_SECONDS, BYTES = 3, 2**30
# These count nothing, so that without a line they are a sound file of another mesh.
UNCOUNTED = (".inp", ".obj", ".bdf", ".wkt", ".post", ".mdpa", ".pvtu")
BY_MESHIO = "vtu vtk xdmf mesh meshb stl ply off bdf vol avs xml dat post wkt med mdpa"


class TooSlow(BaseException):
    """No Exception, which a reader would turn into an InputError."""


def originals(folder, kind):
    if kind == "cases":
        texts = [SPDE_CASE, SODE_CASE, FEM_CASE]
        texts += [file.read_text() for file in sorted(ROOT.glob("demos/*.toml"))]
        for number, text in enumerate(texts):
            file = folder / f"case{number}.toml"
            file.write_text(text.replace("../meshes", (ROOT / "meshes").as_posix()))
            yield file
        return
    files = [sample.write(folder / name) for name, sample in SAMPLES.items()]
    for version, binary in [(1, 0), (2.2, 0), (2.2, 1), (4, 0), (4.1, 0), (4.1, 1)]:
        options = {"MshFileVersion": version, "Binary": binary, "SaveParametric": 1}
        files.append(gmsh_rectangle(folder / f"gmsh{version}-{binary}.msh", **options))
    files.append(gmsh_rectangle(folder / "gmsh.su2"))
    for suffix in BY_MESHIO.split():
        files.append(write(folder / f"meshio.{suffix}", POINTS, np.array(TRIANGLES) - 1))
    by_vtk = (*VTK, "meshio.vtu", "meshio.vtk")
    yield from (file for file in files if (file.name in by_vtk) == (kind == "vtk"))


def outcome(file):
    """The mesh, if the file is one, and the warnings."""
    signal.setitimer(signal.ITIMER_PROF, CPU_SECONDS)
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("error", RuntimeWarning)
            warnings.simplefilter("always", FespdeWarning)
            if file.suffix == ".toml":
                read_case(file, (), Ranks()).sampling()
                return None, set()
            mesh = read_mesh(file)
            return mesh, {str(note.message) for note in caught if note.category is FespdeWarning}
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)


def verdict(file, mutations, whole, usual_notes):
    try:
        mesh, notes = outcome(file)
    except InputError as error:
        is_clear = file.name in str(error) and "\n" not in str(error) and len(str(error)) < 2000
        return "refused" if is_clear else f"FAULT: the message {str(error)[:200]!r}"
    except (Exception, TooSlow) as error:
        return f"FAULT: {error!r:.200}"
    if mesh is None:
        return "read"
    if not (np.isfinite(mesh.gradients).all() and (mesh.measures > 0).all()):
        return "FAULT: an unsound mesh"
    if np.array_equal(mesh.points[mesh.cells], whole.points[whole.cells]):
        return "read"
    if notes - usual_notes:
        return "warned"
    telling = CUTS if file.suffix in UNCOUNTED else CUTS + SHIFTS
    # These may end after any cell, even one whose nodes other cells have too.
    ends_anywhere = file.suffix in (".inp", ".obj")
    if len(mutations) == 1 and mutations[0] in telling and not ends_anywhere:
        return "FAULT: another mesh, silently"
    return "another mesh"


def fuzz(file, rounds, seed, keep):
    data = file.read_bytes()
    whole, usual_notes = outcome(file)
    for number in range(rounds):
        rng = random.Random(f"{seed} {file.name} {number}")
        mutations = rng.choices(CUTS + SHIFTS + CHANGES, k=rng.choice([1, 1, 1, 2, 4]))
        mutated = data
        for mutation in mutations:
            mutated = mutation(mutated, rng)
        file.write_bytes(mutated)
        found = verdict(file, mutations, whole, usual_notes)
        if found.startswith("FAULT"):
            print(file.name, number, *(mutation.__name__ for mutation in mutations), found)
            if keep:
                (keep / f"{number}-{file.name}").write_bytes(mutated)
        yield found.partition(":")[0]
    file.write_bytes(data)


def fuzz_expressions(rounds, seed):
    for number in range(rounds):
        rng = random.Random(f"{seed} expression {number}")
        text = expression(rng, rng.choice([1, 2, 3, 4]))
        if rng.random() < 0.2:
            text = rng.choice(CUTS + SHIFTS + CHANGES)(text.encode(), rng).decode(errors="replace")
        signal.setitimer(signal.ITIMER_PROF, CPU_SECONDS)
        try:
            with warnings.catch_warnings(action="ignore"):
                warnings.simplefilter("error", RuntimeWarning)
                read_equation(text, rng)
            found = "read"
        except InputError:
            found = "refused"
        except (Exception, TooSlow) as error:
            found = "FAULT"
            print(f"expression {number} {text!r} FAULT: {error!r:.200}")
        finally:
            signal.setitimer(signal.ITIMER_PROF, 0)
        yield found


def too_slow(*_):
    raise TooSlow(f"more than {CPU_SECONDS} s")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--meshes", type=int, default=500, help="mutations of each mesh file")
    parser.add_argument("--vtk", type=int, default=30, help="of each VTK file, which are slow")
    parser.add_argument("--cases", type=int, default=500, help="of each case file")
    parser.add_argument("--expressions", type=int, default=5000, help="random ones, in all")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--keep", type=Path, help="a folder for the inputs that fail")
    options = parser.parse_args()
    signal.signal(signal.SIGPROF, too_slow)
    faults = 0
    with tempfile.TemporaryDirectory() as folder:
        kinds = [kind for kind in ("meshes", "vtk", "cases") if getattr(options, kind)]
        files = {kind: list(originals(Path(folder), kind)) for kind in kinds}
        limit = psutil.Process().memory_info().vms + BYTES
        resource.setrlimit(resource.RLIMIT_AS, (limit, resource.RLIM_INFINITY))
        for kind in kinds:
            tally = Counter()
            for file in files[kind]:
                tally.update(fuzz(file, getattr(options, kind), options.seed, options.keep))
            print(f"{kind}: {tally.total()} inputs from {len(files[kind])} files:", dict(tally))
            faults += tally["FAULT"]
    tally = Counter(fuzz_expressions(options.expressions, options.seed))
    print(f"expressions: {tally.total()} inputs:", dict(tally))
    faults += tally["FAULT"]
    return 1 if faults else 0


if __name__ == "__main__":
    sys.exit(main())
