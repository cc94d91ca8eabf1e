import pytest

from tests.formats.mutations import TRIALS
from tests.support.mutations import run


@pytest.mark.parametrize(
    ("kind", "files"),
    [
        ("tables", 1000),
        ("workbooks", 60),
        ("grids", 1000),
        ("images", 300),
        ("links", 500),
        ("rasters", 200),
        ("volumes", 200),
    ],
)
def test_each_gives_a_sound_result_or_a_clear_error(kind, files):
    outcomes = run(files, 1, TRIALS[kind])
    assert outcomes["read"] and outcomes["refused"] and not outcomes["failed"]
