import os
from pathlib import Path

import pytest
from hypothesis import settings

os.environ.setdefault("MPLBACKEND", "Agg")
settings.register_profile("gbalign", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("gbalign")


@pytest.fixture(scope="session")
def real_data():
    """The folder of real data sets, which are other people's and so not in the repository."""
    folder = os.environ.get("GBALIGN_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("needs the real data sets: build them with data_scripts/ and set GBALIGN_DATA")
    return Path(folder)
