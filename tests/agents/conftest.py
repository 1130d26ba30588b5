import shutil
import tempfile
from contextlib import ExitStack
from pathlib import Path

import pytest

from tests.agents.rig import Cache, Controller


@pytest.fixture
def folder():
    """Short enough for a socket's path, and open to the workers of an nginx started by root."""
    path = Path(tempfile.mkdtemp(prefix="cdn-test-"))
    path.chmod(0o755)
    yield path
    shutil.rmtree(path, ignore_errors=True)


@pytest.fixture
def caches():
    with ExitStack() as stack:
        yield {name: stack.enter_context(Cache(name)) for name in ("ams", "ams2", "fra", "origin")}


@pytest.fixture
def controller(mosquitto):
    with Controller(mosquitto.port) as client:
        yield client
