from pathlib import Path

import pytest

PUBLIC_DATA = Path(__file__).resolve().parents[3] / "shared" / "data"


@pytest.fixture
def public_file():
    def find(name):
        if not (PUBLIC_DATA / name).exists():
            pytest.skip(f"{name} is other people's data, expected in ../shared/data")
        return PUBLIC_DATA / name

    return find


@pytest.fixture
def save(tmp_path):
    def write(name, content):
        path = tmp_path / name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return write
