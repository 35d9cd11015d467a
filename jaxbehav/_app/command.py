"""The `jaxbehav` command."""

import dataclasses
import gc
import os
import shlex
import subprocess
import sys
import textwrap
import warnings
from argparse import Namespace
from collections.abc import Sequence
from pathlib import Path
from typing import TextIO

from .._errors import InputError, JaxbehavWarning, SimulationError
from .._io.describe import describe, summed_up
from .._io.labels.bouts import Rules
from .._machine import computing
from . import loading, output, report, tables
from .analysis import Settings, analyze
from .arguments import in_options, parser
from .demo import simulated_fish
from .no_states import without_states
from .study import Study
from .summary import grouped_findings, summary

_INTERRUPTED = 130


def _say(text: str, stream: TextIO) -> None:
    """Names from a file must neither command the terminal nor break one that lacks a letter."""
    text = "".join(c if c.isprintable() or c == "\n" else "?" for c in text)
    encoding = stream.encoding or "utf-8"
    if "utf" not in encoding.lower():
        text = text.replace("→", "->").replace("−", "-")
    print(text.encode(encoding, "replace").decode(encoding), file=stream, flush=True)


def _announce(step: str) -> None:
    _say(f"{step}...", sys.stderr)


def _info(args: Namespace) -> None:
    for file in args.files:
        rules = Rules(**loading.label_rules(args))
        _say(in_options(describe(file, rules=rules, **loading.reading_options(args))), sys.stdout)


def _analysed(study: Study, args: Namespace, warned: list[str], command: str) -> output.Report:
    settings = Settings(
        args.segment, args.splits, args.seed, not args.no_simulation, args.traceback
    )
    analysis = analyze(study, settings, _announce)
    _announce("Drawing")
    drawn, files = report.draw(analysis), tables.files_of(analysis)
    files |= {output.REPORT: report.render(analysis, drawn, files, warned, command)}
    return output.Report(summary(analysis), grouped_findings(analysis), files)


def _report(args: Namespace, command: str) -> None:
    import matplotlib

    matplotlib.use("Agg")
    folder, warned = Path(args.out).expanduser(), []
    output.claim(folder)
    with warnings.catch_warnings(), computing():
        warnings.simplefilter("ignore")
        warnings.simplefilter("always", JaxbehavWarning)
        warnings.showwarning = lambda message, *_, **__: warned.append(str(message))
        _announce("Simulating a pair of fish" if args.command == "demo" else "Reading")
        is_demo = args.command == "demo"
        study = simulated_fish(args.seed, args.states) if is_demo else loading.load(args)
        study = dataclasses.replace(study, warnings=tuple(summed_up(warned)))
        for warning in study.warnings:
            _say(f"warning: {in_options(warning)}", sys.stderr)
        made = (
            _analysed(study, args, warned, command)
            if study.tracks.states
            else without_states(study)
        )
    output.write(folder, made.files)
    lines = ["", f"{study.title}: {made.summary}"]
    for title, sentences in made.sentences.items():
        lines += ["", f"{title}:"]
        lines += [
            textwrap.fill(f"- {sentence}", 100, subsequent_indent="  ", break_on_hyphens=False)
            for sentence in sentences
        ]
    lines += ["", f"The evidence, and what was dropped: {folder / output.REPORT}"]
    _say("\n".join(lines), sys.stdout)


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
    if argv is None:
        # Tracing makes millions of objects, and the collector would walk them again and again.
        gc.set_threshold(200_000, 50, 50)
    argv = list(sys.argv[1:] if argv is None else argv)
    args = parser().parse_args(argv or ["--help"])
    try:
        if args.command == "info":
            _info(args)
        else:
            quoted = subprocess.list2cmdline if os.name == "nt" else shlex.join
            _report(args, quoted(["jaxbehav", *argv]))
    except KeyboardInterrupt:
        _say("jaxbehav: interrupted.", sys.stderr)
        return _INTERRUPTED
    except Exception as error:
        if args.traceback:
            raise
        _say(f"jaxbehav: error: {_explained(error)}", sys.stderr)
        return 1
    return 0
