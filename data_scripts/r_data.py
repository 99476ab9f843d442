"""Open the .rda files in which R packages keep their data."""

import io
import warnings
from typing import Any

from data_scripts.download import DataError


def read_rda(data: bytes) -> Any:
    """The one object in an .rda file: lists as dicts, data frames as pandas, S4 objects as namespaces."""
    try:
        import rdata
    except ImportError as error:
        raise DataError("Reading R data needs the rdata package: pip install -e '.[data]'") from error
    with warnings.catch_warnings():
        # It warns of each R class that it has no Python class for, and of text with no declared encoding.
        warnings.simplefilter("ignore", UserWarning)
        (content,) = rdata.read_rda(io.BytesIO(data)).values()
    return content
