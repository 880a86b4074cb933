"""Today's code repeats commit 7dc0ee8. If one of these fails, mend the code and not stored/."""

import json
import lzma
import tarfile
import warnings
from pathlib import Path

import pytest
from released.numbers_of import distance, numbers_of
from released.programs import READINGS, RUNS, STUDIES

import fespde as fs

STORED = Path(__file__).with_name("stored")
RECORDS = json.loads(lzma.decompress((STORED / "records.json.xz").read_bytes()))
TOLERANCE = 1e-8

# Samples this small bring warnings, and so does a callback that misses the stored steps.
pytestmark = pytest.mark.filterwarnings("ignore::fespde.FespdeWarning")


@pytest.fixture(scope="module")
def folders(tmp_path_factory):
    """The result directories that the release wrote. No two tests use the same one."""
    folder = tmp_path_factory.mktemp("released")
    with tarfile.open(STORED / "folders.tar.xz") as archive:
        archive.extractall(folder, filter="data")
    return folder


def assert_released(result, name):
    found, expected = numbers_of(result), RECORDS[name]["numbers"]
    assert found.keys() == expected.keys()
    distances = {key: distance(found[key], expected[key]) for key in expected}
    assert {key: each for key, each in distances.items() if each > TOLERANCE} == {}


@pytest.mark.parametrize("name", RUNS)
def test_a_run_gives_the_released_numbers(name):
    call = RUNS[name]()
    with warnings.catch_warnings(record=True, action="always") as caught:
        solution = call()
    assert_released(solution, name)
    assert solution.summary["solver"]["engine"] == RECORDS[name]["engine"]
    said = [str(each.message) for each in caught if each.category is fs.FespdeWarning]
    assert len(said) == len(RECORDS[name]["warnings"]), (said, RECORDS[name]["warnings"])


@pytest.mark.parametrize("name", STUDIES)
def test_a_study_gives_the_released_numbers(name):
    assert_released(STUDIES[name]()(), name)


@pytest.mark.parametrize("name", READINGS)
def test_a_reading_gives_the_released_numbers(name):
    assert_released(READINGS[name](), name)


@pytest.mark.slow
@pytest.mark.parametrize("name", RUNS | STUDIES)
def test_a_released_folder_is_known_for_its_case(name, folders):
    out = folders / name / "finished"
    stamps = {file: json.loads(file.read_text())["stamp"] for file in out.rglob("summary.json")}
    assert_released((RUNS | STUDIES)[name]()(out=out), name)
    if name.startswith("sweep"):
        # A sweep writes its own table again, from the folders of its values.
        del stamps[out / "summary.json"]
    assert stamps
    assert {file: json.loads(file.read_text())["stamp"] for file in stamps} == stamps


@pytest.mark.parametrize("name", RUNS)
def test_a_released_checkpoint_is_carried_on(name, folders):
    seen = []
    out = folders / name / "unfinished"
    assert_released(RUNS[name]()(out=out, callback=lambda step: seen.append(step.number)), name)
    assert seen[0] == 3, "the first batch was stopped after its second step"
