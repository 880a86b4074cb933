"""`fespde examples`: the cases and the gallery in demos/, which the package has with meshes/."""

import re
import shlex
from argparse import Namespace
from pathlib import Path

import fespde
from fespde.errors import InputError, suggestion
from fespde.runtime.ranks import Ranks

_MESH = re.compile(r'(?<=")(?:\.\./)+meshes/([^"]+)(?=")')
_GROUPS = {"Case files:": "*.toml", "Python scripts, with known answers:": "gallery/*.py"}


def examples(options: Namespace, ranks: Ranks) -> None:
    """List the examples, or copy one with its mesh."""
    ranks.on_first(lambda: _list() if options.name is None else _copy(options.name, options.out))


def _folder(name: str) -> Path:
    """In a wheel the folders lie inside the package, and in a checkout beside it."""
    package = Path(fespde.__file__).parent
    packaged = package / "examples" / name
    return packaged if packaged.is_dir() else package.parent / name


def _files(pattern: str) -> dict[str, Path]:
    return {file.stem: file for file in sorted(_folder("demos").glob(pattern))}


def _list() -> None:
    groups = {heading: _files(pattern) for heading, pattern in _GROUPS.items()}
    width = max(len(name) for files in groups.values() for name in files) + 2
    for heading, files in groups.items():
        print(heading)
        for name, file in files.items():
            title = file.read_text(encoding="utf-8").partition("\n")[0].lstrip('#" ')
            print(f"  {name:{width}}{title}")
        print()
    print("Copy one here with `fespde examples NAME`.")


def _copy(written: str, folder: Path) -> None:
    known = {name: file for pattern in _GROUPS.values() for name, file in _files(pattern).items()}
    name = written.removesuffix(".toml").removesuffix(".py")
    if name not in known:
        raise InputError(f"there is no example {written!r}. {suggestion(name, known)}")
    text, folder = known[name].read_text(encoding="utf-8"), folder.expanduser()
    case = folder / known[name].name
    files = {case: _MESH.sub(r"\1", text).encode()}
    files |= {
        folder / mesh: (_folder("meshes") / mesh).read_bytes() for mesh in _MESH.findall(text)
    }
    try:
        new = {file: data for file, data in files.items() if not _holds(file, data)}
        folder.mkdir(parents=True, exist_ok=True)
        for file, data in new.items():
            with file.open("xb") as stream:
                stream.write(data)
            print(f"Wrote {file}")
    except OSError as error:
        message = f"cannot write to {folder}: {error.strerror}. Choose another folder with --out."
        raise InputError(message) from None
    quoted = shlex.quote(str(case))
    print("Next:", " or ".join(f"`{command} {quoted}`" for command in _commands(case, text)))


def _commands(case: Path, text: str) -> list[str]:
    if case.suffix == ".py":
        return ["python"]
    tables = {"[study]": "converge"} | {f"[{e}]": e for e in ("compare", "estimate", "sweep")}
    commands = ["run", *(command for table, command in tables.items() if table in text)]
    return [f"fespde {command}" for command in commands]


def _holds(file: Path, data: bytes) -> bool:
    """Whether the file is there already. One that has been changed is refused."""
    if file.exists() and file.read_bytes() != data:
        raise InputError(
            f"{file} exists and differs from the example's. Rename it, or choose another folder "
            "with --out."
        )
    return file.exists()
