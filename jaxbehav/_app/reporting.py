"""`analyze` and `demo`: from the options to a folder with the report."""

import dataclasses
import sys
import textwrap
import warnings
from argparse import Namespace
from pathlib import Path

import matplotlib

from .._errors import JaxbehavWarning
from .._io.describe import summed_up
from .._machine import computing
from . import loading, output, report, tables
from .analysis import Settings, analyze
from .arguments import in_options
from .demo import simulated_fish
from .no_states import without_states
from .study import Study
from .summary import grouped_findings, summary
from .terminal import announce, say


def _analysed(study: Study, args: Namespace, warned: list[str], command: str) -> output.Report:
    settings = Settings(args.segment, args.splits, args.seed, not args.no_simulation)
    analysis = analyze(study, settings, announce)
    announce("Drawing")
    drawn, files = report.draw(analysis), tables.files_of(analysis)
    files |= {output.REPORT: report.render(analysis, drawn, files, warned, command)}
    return output.Report(summary(analysis), grouped_findings(analysis), files)


def write_report(args: Namespace, command: str) -> None:
    matplotlib.use("Agg")
    folder, warned = Path(args.out).expanduser(), []
    output.claim(folder)
    with warnings.catch_warnings(), computing():
        warnings.simplefilter("ignore")
        warnings.simplefilter("always", JaxbehavWarning)
        warnings.showwarning = lambda message, *_, **__: warned.append(str(message))
        announce("Simulating a pair of fish" if args.command == "demo" else "Reading")
        is_demo = args.command == "demo"
        study = simulated_fish(args.seed, args.states) if is_demo else loading.load(args)
        study = dataclasses.replace(study, warnings=tuple(summed_up(warned)))
        for warning in study.warnings:
            say(f"warning: {in_options(warning)}", sys.stderr)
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
    say("\n".join(lines), sys.stdout)
