"""Convert the classification sources to tables whose last column is the label."""

import io
from collections.abc import Sequence

import pandas as pd

from data_scripts.r_data import read_rda


def r_table(sources: Sequence[bytes]) -> pd.DataFrame:
    """An R data frame, as it is."""
    return read_rda(sources[0])


def banana(sources: Sequence[bytes]) -> pd.DataFrame:
    """A KEEL file, whose header lines start with "@"."""
    return pd.read_csv(
        io.BytesIO(sources[0]), comment="@", names=["x1", "x2", "y"], float_precision="round_trip"
    )
