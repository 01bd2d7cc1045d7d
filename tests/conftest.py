from pathlib import Path

import pytest
from hypothesis import settings

# Seeded and quick. No deadline, because the first example may compile a kernel.
settings.register_profile("segem", derandomize=True, max_examples=20, deadline=None, database=None)
settings.load_profile("segem")

SHARED_DATA = Path(__file__).parents[2] / "shared" / "data"


@pytest.fixture
def shared():
    """Find a file among the public data sets, or skip the test where they are absent."""

    def find(name):
        path = SHARED_DATA / name
        if not path.exists():
            pytest.skip(f"needs ../shared/data/{name}, which is not part of the repository")
        return path

    return find
