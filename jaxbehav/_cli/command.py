"""The `jaxbehav` command. Each verb imports what it needs, so `--help` and `info` skip JAX."""

import contextlib
import gc
import os
import shlex
import subprocess
import sys
from argparse import Namespace
from collections.abc import Sequence

from .._errors import InputError, SimulationError
from .arguments import label_rules, parser, reading_options
from .flags import in_options
from .terminal import say

_INTERRUPTED = 130


def _info(args: Namespace) -> None:
    from .._io.describe import describe
    from .._io.labels.bouts import Rules

    for file in args.files:
        rules = Rules(**label_rules(args))
        say(in_options(describe(file, rules=rules, **reading_options(args))), sys.stdout)


def _report(args: Namespace, argv: list[str], is_own_process: bool) -> None:
    from .cache import keeping_programs
    from .reporting import write_report

    quoted = subprocess.list2cmdline if os.name == "nt" else shlex.join
    # The cache is a setting of the whole process, so a program that calls `main` keeps its own.
    with keeping_programs(not args.no_cache) if is_own_process else contextlib.nullcontext():
        write_report(args, quoted(["jaxbehav", *argv]))


def _explained(error: Exception) -> str:
    if isinstance(error, InputError | SimulationError):
        return in_options(str(error))
    if isinstance(error, OSError):
        return ": ".join(str(part) for part in (error.filename, error.strerror or error) if part)
    if isinstance(error, MemoryError):
        return "There is not enough memory. Try fewer files at a time."
    first = str(error).partition("\n")[0]
    return (
        f"{type(error).__name__}: {first}\nThis is a fault in jaxbehav. Please report it, with "
        "what --traceback shows."
    )


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and give its exit status."""
    is_own_process = argv is None
    if is_own_process:
        # Tracing makes millions of objects, and the collector would walk them again and again.
        gc.set_threshold(200_000, 50, 50)
    argv = list(sys.argv[1:] if argv is None else argv)
    args = parser().parse_args(argv or ["--help"])
    try:
        if args.command == "info":
            _info(args)
        else:
            _report(args, argv, is_own_process)
    except KeyboardInterrupt:
        say("jaxbehav: interrupted.", sys.stderr)
        return _INTERRUPTED
    except Exception as error:
        if args.traceback:
            raise
        say(f"jaxbehav: error: {_explained(error)}", sys.stderr)
        return 1
    return 0
