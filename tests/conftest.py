import os
from pathlib import Path

import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=25)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def reference():
    """The folder of real data that cannot ship with the project."""
    folder = os.environ.get("CRUGP_REFERENCE_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("set CRUGP_REFERENCE_DATA to the folder of reference data")
    return Path(folder).resolve()


def pytest_collection_modifyitems(items):
    """The workflow's tests are the longest, and at the end would leave the other workers idle."""
    items.sort(key=lambda item: item.path.parent.name != "workflow")
