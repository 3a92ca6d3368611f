from pathlib import Path

import pytest

SHARED = Path(__file__).resolve().parents[2] / "shared"


@pytest.fixture(scope="session")
def shared():
    """Finds a reference file that is not part of the project, or skips the test."""

    def find(name):
        if not (SHARED / name).exists():
            pytest.skip(f"needs the reference file ../shared/{name}")
        return SHARED / name

    return find
