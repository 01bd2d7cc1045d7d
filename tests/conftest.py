import os
import subprocess
import sys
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


@pytest.fixture
def python():
    """Run Python code in a fresh interpreter, with further environment variables if given."""

    def run(code, **variables):
        command, environment = [sys.executable, "-c", code], os.environ | variables
        return subprocess.run(command, env=environment, capture_output=True, text=True, check=True)

    return run
