"""Input decks that include other files."""

import re
from pathlib import Path

from fespde.mesh.formats.numbers import decoded

_DEEPEST = 8


def with_includes(
    data: bytes, folder: Path, statement: re.Pattern[str], notes: list[str], depth: int = 0
) -> str:
    """The text with each `statement` replaced by the file that its group names."""

    def included(found: re.Match[str]) -> str:
        name = found[1].strip().strip("\"'").replace("\\", "/")
        file = next((f for f in (folder / name, Path(name)) if f.is_file()), None)
        if file is None:  # often only loads or materials
            notes.append(f"includes {name!r}, which is missing. Check that it has no cells.")
            return ""
        if depth == _DEEPEST:
            raise ValueError(f"{name!r} includes itself")
        return with_includes(file.read_bytes(), file.parent, statement, notes, depth + 1)

    text = re.sub(r"\r\n?", "\n", decoded(data).removeprefix("\ufeff"))
    return statement.sub(included, text)
