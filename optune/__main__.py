"""Lets `python -m optune` stand for the `optune` command."""

from optune.cli.main import main

if __name__ == "__main__":
    raise SystemExit(main())
