"""Run the command line as ``python -m gbalign``."""

from gbalign.cli import main

if __name__ == "__main__":
    raise SystemExit(main())
