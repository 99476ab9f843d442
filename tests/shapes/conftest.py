import json

import numpy as np
import pytest


@pytest.fixture(scope="session")
def geomorph(real_data):
    """Opens one of geomorph's data sets, and holds in `expected` what geomorph 4.1.0 computes on them."""
    folder = real_data / "shapes" / "geomorph"
    if not folder.is_dir():
        pytest.skip("needs geomorph's data sets and results in shapes/geomorph")

    def read(name):
        with np.load(folder / f"{name}.npz") as arrays:
            return dict(arrays)

    read.expected = json.loads((folder / "expected.json").read_text("utf-8"))
    return read
