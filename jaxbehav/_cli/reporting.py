"""`jaxbehav analyze` and `jaxbehav demo`: read, call `analyze`, save its report, and print."""

import sys
from argparse import Namespace
from pathlib import Path
from typing import Any

import matplotlib

from .._analysis.attempts import handling_warnings
from .._analysis.evidence import Effort
from .._analyze import Analysis, analyze
from .._io.describe import summed_up
from .._machine import computing
from .._report import folder
from .._report.page import Provenance
from .arguments import options_given
from .demo import simulated_fish
from .flags import in_options
from .loading import loaded_from
from .terminal import announce, say

# These options are arguments of `analyze` as they stand.
_PASSED_ON = (
    *("variables", "drop", "focal", "states", "labeled_from"),
    *("min_duration", "min_gain", "window", "max_speed"),
)


def _print_warning(warning: str) -> None:
    say(f"warning: {in_options(warning)}", sys.stderr)


def _analysis_of(args: Namespace) -> tuple[Analysis, Provenance]:
    is_demo, warnings = args.command == "demo", []
    announce("Simulating a pair of fish" if is_demo else "Reading")
    with handling_warnings(warnings.append), computing():
        loaded = simulated_fish(args.seed) if is_demo else loaded_from(args)
    for warning in summed_up(warnings):
        _print_warning(warning)
    options: dict[str, Any] = options_given(args, ("states",) if is_demo else _PASSED_ON)
    finding = "Fitting" if loaded.tracks.states else "Finding the states, fitting"
    announce(f"{finding} the rates, and testing each variable")
    with handling_warnings(_print_warning):
        analysis = analyze(
            loaded.tracks, arena=loaded.arena, facts=loaded.facts, key=args.seed, **options
        )
    return analysis, loaded.provenance._replace(warnings=tuple(warnings))


def write_report(args: Namespace, command: str) -> None:
    matplotlib.use("Agg")
    path = Path(args.out).expanduser()
    folder.require_free(path)
    analysis, provenance = _analysis_of(args)
    provenance = provenance._replace(command=command, reword=in_options)
    effort = Effort(args.segment, args.splits, not args.no_simulation)
    summary = analysis._write(path, effort, provenance, announce)
    say(f"\n{provenance.title}: {summary.as_text()}", sys.stdout)
    say(f"\nThe evidence, and what was dropped: {path / folder.REPORT}", sys.stdout)
