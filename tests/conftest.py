import os
from pathlib import Path

import pytest
from hypothesis import settings

settings.register_profile("quick", max_examples=25, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")


@pytest.fixture(scope="session")
def test_data():
    """The folder of outside data (`data/`, `reference/`); skips the test without it."""
    folder = os.environ.get("TORCHPLAN_TEST_DATA")
    if not folder:
        pytest.skip("TORCHPLAN_TEST_DATA is not set")
    return Path(folder).resolve()


@pytest.fixture(scope="session", autouse=True)
def private_cache(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("TORCHPLAN_CACHE", str(tmp_path_factory.mktemp("cache")))
        yield
