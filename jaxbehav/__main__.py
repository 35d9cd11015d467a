"""`python -m jaxbehav` is the same as the `jaxbehav` command."""

from ._cli.command import main

if __name__ == "__main__":
    raise SystemExit(main())
