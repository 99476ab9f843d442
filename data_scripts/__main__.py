"""Build or check the data sets: ``python -m data_scripts [PREFIX ...]``."""

import argparse
import os
import sys
from collections.abc import Sequence
from pathlib import Path

from data_scripts.build import build, matches
from data_scripts.catalogue import CHECKSUMS, DATA_SETS


def main(arguments: Sequence[str] | None = None) -> int:
    """Return 0 if every chosen data set is in the folder with its checksum."""
    parser = argparse.ArgumentParser(
        prog="python -m data_scripts", description="Build the real data sets in the folder GBALIGN_DATA."
    )
    parser.add_argument("prefixes", nargs="*", metavar="PREFIX", help="such as cells/panc8/; default: all")
    parser.add_argument("--check", action="store_true", help="verify the folder, and fetch nothing")
    parser.add_argument("--mirror", metavar="URL", help="fetch https://HOST/PATH from URL/HOST/PATH")
    options = parser.parse_args(arguments)
    if not (folder := os.environ.get("GBALIGN_DATA")):
        parser.error("Set GBALIGN_DATA to the folder for the data sets.")
    for prefix in options.prefixes:
        if not any(name.startswith(prefix) for name in DATA_SETS):
            parser.error(f"No data set starts with {prefix!r}. They are: {', '.join(DATA_SETS)}")

    names = [name for name in DATA_SETS if name.startswith(tuple(options.prefixes or [""]))]
    failed = 0
    for name in names:
        path = Path(folder, name)
        if matches(path, CHECKSUMS[name]):
            print(f"ok      {name}")
        elif options.check:
            failed += 1
            print(f"{'differs' if path.exists() else 'absent '} {name}", file=sys.stderr)
        else:
            try:
                build(DATA_SETS[name], path, CHECKSUMS[name], options.mirror)
                print(f"built   {name}")
            except Exception as error:  # One source that has moved or changed must not hold up the rest.
                failed += 1
                print(f"failed  {name}: {type(error).__name__}: {error}", file=sys.stderr)
    print(f"{len(names) - failed} of {len(names)} data sets are in {folder}")
    return int(failed > 0)


if __name__ == "__main__":
    sys.exit(main())
