"""Check the files that a command will write, before it does any work."""

from collections.abc import Iterable
from pathlib import Path

from gbalign.io._atomic import check_writable


def check_outputs(
    outputs: Iterable[Path | None], inputs: Iterable[Path], *, overwrite_input: bool = False
) -> None:
    """Refuse outputs that cannot be written, that coincide, or that would replace an input unasked."""
    targets = [check_writable(path) for path in outputs if path is not None]
    if len(set(targets)) < len(targets):
        raise ValueError("Two outputs have the same name. Give each its own file.")
    if overwrite_input:
        return
    for source in inputs:
        if source.exists() and any(target.exists() and target.samefile(source) for target in targets):
            raise ValueError(
                f"The output would replace the input {source}. Choose another name, or pass --overwrite."
            )
