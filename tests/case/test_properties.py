"""The case reader on generated files. The examples are the same on every run."""

import json
import tomllib
import warnings

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from support.cases import FEM_CASE, SODE_CASE, SPDE_CASE, read

import fespde as fs
from fespde.cli.schema import TABLES
from fespde.cli.toml_text import load_toml

pytestmark = pytest.mark.slow

seeded = settings(
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=150,
    suppress_health_check=[HealthCheck.function_scoped_fixture, HealthCheck.too_slow],
)
cases = st.sampled_from([SPDE_CASE, SODE_CASE, FEM_CASE])
keys = st.sampled_from([f"{table}.{key}" for table in TABLES for key in TABLES[table]])
words = st.sampled_from(
    ["u", "x", "k", "dirichlet", "rest", "series", "matern", "fem", "spectral", "1/0", "~a", ""]
)
values = st.recursive(
    words | st.text(max_size=8) | st.integers() | st.floats() | st.booleans() | st.dates(),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(words, inner, max_size=2),
    max_leaves=5,
)


def toml(value):
    match value:
        case list():
            return f"[{', '.join(map(toml, value))}]"
        case dict():
            return f"{{{', '.join(f'{toml(k)} = {toml(v)}' for k, v in value.items())}}}"
        case str():
            return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")
        case _:
            return str(value).lower()


def assert_read_or_refused(content, *assignments):
    try:
        with warnings.catch_warnings(action="ignore", category=fs.FespdeWarning):
            read(content, *assignments).sampling()
    except fs.InputError as error:
        message = str(error)
    else:
        return
    assert message.startswith("case.toml")
    assert "\n" not in message


@settings(seeded, max_examples=400)
@given(cases, keys, values)
def test_any_value_of_any_key_is_read_or_refused(text, key, value):
    assert_read_or_refused(text, f"{key}={toml(value)}")


@settings(seeded, max_examples=400)
@given(cases, st.data())
def test_a_damaged_file_is_read_or_refused(text, data):
    content = text.encode()
    slips = st.binary(max_size=3) | st.text("\"'[]{}=#,.\\\n −π“”", max_size=3).map(str.encode)
    for _ in range(data.draw(st.integers(1, 3))):
        start = data.draw(st.integers(0, len(content)))
        end = start + data.draw(st.sampled_from([0, 1, 5, 1000]))
        content = content[:start] + data.draw(slips) + content[end:]
    assert_read_or_refused(content)


@seeded
@given(
    end=st.floats(1e-300, 1e300),
    steps=st.integers(1, 2**53),
    name=st.text(st.characters(exclude_categories=["Cs", "Cc"]), max_size=10),
    comment=st.text(st.characters(exclude_categories=["Cs", "Cc"]), max_size=10),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32"]),
    line_end=st.sampled_from(["\n", "\r\n", "\r"]),
    letters=st.sampled_from([str.lower, str.upper, str.title]),
)
def test_values_arrive_unchanged(end, steps, name, comment, encoding, line_end, letters):
    lines = [
        *SODE_CASE.split("\n\n")[0].split("\n"),
        letters("[time]"),
        f"{letters('end')} = {end!r}",
        f"{letters('steps')} = {steps}",
        letters("[output]"),
        f'observables = {{ {toml(name)} = "x" }}',
    ]
    case = read(line_end.join(f"{line} #{comment}" for line in lines).encode(encoding))
    expected = {"t_end": end, "steps": steps, "observables": {name: "x"}}
    assert case.arguments("time", "output") == expected


@seeded
@given(values)
def test_mending_one_line_changes_no_other(value):
    line = f"value = {toml(value)}"
    mended = load_toml(f"slip = .5\n{line}")
    assert repr(mended) == repr({"slip": 0.5} | tomllib.loads(line))
