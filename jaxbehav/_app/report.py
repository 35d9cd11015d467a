"""The report: findings first, then the evidence for each."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any

import pandas as pd

from .. import __version__, plot
from .._data.units import time_step
from ..plot._scales import bases_of
from . import cautions, findings, page, pictures
from .analysis import Analysis, Skipped, attempt
from .arguments import in_options
from .effects import figure
from .findings import Finding
from .output import FILES, manifest
from .page import element
from .tables import resemblance_table

_MOST_NOTES = 40
_MOST_CURVES = 12
_MOST_ROWS_UNFOLDED = 12
_MEANINGS = {
    "wall_distance": "It is positive with the wall on the right.",
    "bearing": "Zero is straight ahead, and positive angles are to the left.",
    "relative_heading": "Zero is parallel; at positive angles the neighbour heads to the left.",
}


def summary(analysis: Analysis) -> str:
    tracks = analysis.study.tracks
    count, animals = len(tracks.recordings), sum(len(r.animals) for r in tracks.recordings)
    duration = sum(recording.time[-1] - recording.time[0] for recording in tracks.recordings)
    return (
        f"{animals:,} animal{'s' * (animals != 1)} in {count:,} recording{'s' * (count != 1)}, "
        f"{duration:,.5g} {tracks.time_unit or 'time units'} in all, with {len(tracks.events()):,} "
        f"switches between the states {findings.joined(tracks.states)}."
    )


def grouped_findings(analysis: Analysis) -> dict[str, list[Finding]]:
    verdict = "was shown to affect the switches" if analysis.variables else "could be tested"
    nothing = Finding(f"No variable {verdict}.")
    groups = {
        "What the data support": findings.supported(analysis) or [nothing],
        "What they do not": findings.unsupported(analysis),
        "Bear in mind": cautions.cautions(analysis),
    }
    return {title: found for title, found in groups.items() if found}


def _worded(finding: Finding) -> str:
    evidence = element("span", in_options(finding.evidence), "quiet")
    return f"{element('strong', finding.claim)} {evidence}"


def _skipped(result: Skipped) -> str:
    return element("p", f"Skipped. {in_options(result.reason)}", "notice")


def _drawn(analysis: Analysis, draw: Callable[[], str]) -> str:
    result = attempt(draw, analysis.settings.traceback)
    return _skipped(Skipped(f"A plot: {result.reason}")) if isinstance(result, Skipped) else result


def _by_transition(table: pd.DataFrame) -> pd.DataFrame:
    rest = table.drop(columns=["source", "target"])
    rest.insert(0, "transition", table["source"] + " → " + table["target"])
    return rest.rename(columns={"p_value": "p"})


def _long_table(table: pd.DataFrame) -> str:
    """Eight states have 56 transitions, whose tables would bury the rest of the page."""
    if len(table) <= _MOST_ROWS_UNFOLDED:
        return page.table(table)
    return page.folded(f"The table of {len(table):,} transitions", page.table(table))


def _findings(analysis: Analysis) -> Iterator[str]:
    for title, found in grouped_findings(analysis).items():
        yield element("h3", title) + page.bullets(map(_worded, found))
    yield element(
        "p",
        "Ranges in brackets are 95% intervals. These are associations in recorded behaviour; only "
        "an experiment shows a cause.",
        "quiet",
    )


def _labels(analysis: Analysis) -> Iterator[str]:
    study, unit = analysis.study, analysis.study.tracks.time_unit or "time units"
    yield element("p", f"All else rests on the states, so judge them first. {study.labeling}")
    if study.planar:
        yield _drawn(analysis, lambda: pictures.labels(study))
    else:
        yield _skipped(Skipped("The labels cannot be shown on the speed without x and y."))
    yield _drawn(analysis, lambda: pictures.ethogram(study))
    durations = study.tracks.bouts().groupby("state", observed=True)["duration"]
    columns = {"bouts": durations.size(), f"median length ({unit})": durations.median()}
    columns["share of time (%)"] = 100 * durations.sum() / durations.sum().sum()
    yield page.table(pd.DataFrame(columns).reset_index())
    if study.planar:
        yield _drawn(analysis, lambda: pictures.paths(study))


def _comparison(analysis: Analysis) -> Iterator[str]:
    result, gains = analysis.comparison, analysis.gains
    if isinstance(result, Skipped):
        yield _skipped(result)
        return
    assert gains is not None
    yield element(
        "p",
        f"Time was cut into segments of {analysis.segment:g} "
        f"{analysis.study.tracks.time_unit or 'time units'}. Each model was fitted to 75% "
        f"of them and scored on the rest, for {analysis.settings.splits} random splits. A gain of "
        "one bit a switch makes each held-out switch twice as probable. The intervals are for "
        "paired differences, and allow for the splits sharing data. For speed of computing, each "
        "variable is cut into a few tiles here.",
    )

    def column(kind: str) -> list[str]:
        ends = gains[[kind, f"{kind}_lower", f"{kind}_upper"]].to_numpy()
        return [f"{a:.3f} ({b:.3f} to {c:.3f})".replace("-", "−") for a, b, c in ends]

    columns = {"variable": gains.index, "gain alone (bits a switch)": column("alone")}
    columns |= {"gain on top of the others": column("added")} if len(gains) > 1 else {}
    yield page.table(pd.DataFrame(columns | {"verdict": list(gains["verdict"])}))
    caption = "Every model, best first. A point is hollow if its interval holds zero."
    yield _drawn(analysis, lambda: page.picture(plot.comparison(result), caption))
    if any(variable.fact for variable in analysis.variables):
        yield element("p", "Facts are not compared here: held-out time is from the same animals.")


def _contrast_table(rows: Any) -> str:
    ends = zip(rows["lower"], rows["upper"], strict=True)
    intervals = ["–" if pd.isna(a) else f"{figure(a)} to {figure(b)}" for a, b in ends]
    table = _by_transition(rows)[["transition", "at", "versus", "ratio"]].rename(
        columns={"at": "rate"}
    )
    return page.table(table.assign(**{"95% interval": intervals, "adjusted p": rows["p_adjusted"]}))


def _rates(analysis: Analysis) -> Iterator[str]:
    fit = analysis.fit
    yield element(
        "p",
        "One model holds all the variables, so each curve shows one with the others held fixed. "
        "Their effects multiply, and the smoothness of each was chosen from the data, which "
        "flattens a curve that they do not support. The p-values allow for the number of ratios "
        "(Holm's method)."
        if analysis.variables
        else "There are too few switches to test any variable, so each rate is a constant.",
    )
    totals: Any = fit.counts().query("term == 'intercept'")
    busiest = totals.nlargest(_MOST_CURVES, "switches").sort_index()
    for variable in analysis.variables:
        name = variable.name
        pairs = zip(busiest["source"], busiest["target"], strict=True)
        pairs = [pair for pair in pairs if bases_of(fit, pair, name)]
        unsigned = name == "wall_distance" and not analysis.study.turns
        caption = f"The rates along {name}. {'' if unsigned else _MEANINGS.get(name, '')}"
        if len(totals) > _MOST_CURVES:
            caption += f" Only the {len(pairs)} commonest transitions are drawn; rates.csv has all."
        in_words = name == variable.phrase or " " in name
        yield element("h3", name if in_words else f"{name}: {variable.phrase}")
        yield _drawn(
            analysis,
            lambda n=name, p=pairs, c=caption: page.picture(plot.rates(fit, n, transitions=p), c),
        )
        rows = analysis.contrasts[analysis.contrasts["variable"] == name]
        yield page.folded("Ratios of rates", _contrast_table(rows))
    unit = fit.model.time_unit or "time units"
    table = _by_transition(totals).filter(["transition", "switches", "exposure"])
    table[f"mean rate (per {time_step(fit.model.time_unit)})"] = table.switches / table.exposure
    yield element("h3", "Switches and exposure")
    yield _long_table(table.rename(columns={"exposure": f"time in the source state ({unit})"}))


def _checks(analysis: Analysis) -> Iterator[str]:
    result, test = analysis.check, analysis.interaction
    yield element("h3", "Do the switches come when the model expects them?")
    if isinstance(result, Skipped):
        yield _skipped(result)
    else:
        yield element("p", " ".join(cautions.fit_verdict(analysis)))
        yield _long_table(_by_transition(result.table).rename(columns={"worst": "worst along"}))
        yield element(
            "p",
            "Rescaled time is the time waited for a switch, counted in the switches expected. A "
            "misfit along it means that the model has the lengths of bouts wrong.",
            "quiet",
        )
        yield _drawn(analysis, lambda: pictures.misfit(result))
    yield element("h3", "Do the animals interact at all?")
    if isinstance(test, Skipped):
        yield _skipped(test)
        return
    yield element(
        "p",
        f"The real neighbours were set against {len(test.surrogates)} sets of neighbours shifted "
        "in time, which keep their habits but can have had no effect: "
        f"{findings.p_text(test.p_value)}, where {1 / (len(test.surrogates) + 1):.2g} is the least "
        "possible. The p-values by transition do not allow for their number.",
    )
    yield _long_table(_by_transition(test.table))


def _loop(analysis: Analysis) -> Iterator[str]:
    loop = analysis.loop
    if isinstance(loop, Skipped):
        yield _skipped(loop)
        return
    rows, every = (
        sum(len(r.time) for r in t.recordings) for t in (loop.real, analysis.study.tracks)
    )
    part = f"the first {rows:,} of the {every:,} frames" if rows < every else "the data"
    yield element(
        "p",
        f"Laws for gliding and for bursts were fitted to {part}. With them and the fitted rates, "
        f"{len(loop.simulated.recordings)} groups were simulated in the arena, with no tracking "
        f"noise. {' '.join(cautions.loop_verdict(analysis))}",
    )
    yield _drawn(analysis, lambda: pictures.side_by_side(analysis.study, loop))

    def distributions() -> str:
        drawn = plot.resemblance(loop.fitted)
        drawn.legends[0].get_texts()[0].set_text("data")
        return page.picture(
            drawn,
            "Each distance is the Wasserstein distance between the two distributions, in standard "
            "deviations of the data. Zero is a perfect match.",
        )

    yield _drawn(analysis, distributions)
    table = resemblance_table(loop).drop(columns="wasserstein")
    yield page.table(table.rename(columns=lambda c: c.replace("_", " ").replace("real", "data")))
    yield "".join(element("p", note, "quiet") for note in loop.fitted.notes)
    yield page.folded("The laws of motion", page.table(loop.motion.table))


def _data(analysis: Analysis, warned: Iterable[str]) -> Iterator[str]:
    study, tracks = analysis.study, analysis.study.tracks
    time = tracks.time_unit or "the file's own unit, which it does not name"
    facts = [f"Time is in {time}, and rates are per {time_step(tracks.time_unit)}."]
    if study.planar:
        advice = " --scale and --unit convert them." * (tracks.length_unit in ("file units", "px"))
        facts += [f"Lengths are in {tracks.length_unit}, and angles in radians.{advice}"]
        facts += [study.orientation or ""]
    facts.append(
        "Switches have exact times."
        if tracks.exact_times
        else "A switch is known only to within a frame, and is predicted from the frame before it."
    )
    yield page.bullets(element("span", fact) for fact in facts)
    yield element("h3", "What was dropped or assumed")
    notes = list(dict.fromkeys((*analysis.fit.notes, *tracks.notes)))
    if not any(note.startswith("Dropped") for note in notes):
        notes.insert(0, "The fit dropped no time.")
    others = (note for note in dict.fromkeys(warned) if note not in notes)
    notes += [note.replace("Dropped", "Another step dropped", 1) for note in others]
    items = [element("span", in_options(note)) for note in notes]
    yield page.bullets(items[:_MOST_NOTES])
    if len(items) > _MOST_NOTES:
        yield page.folded(f"{len(items) - _MOST_NOTES:,} more", page.bullets(items[_MOST_NOTES:]))


def _files(files: Iterable[str], command: str) -> Iterator[str]:
    yield page.bullets(
        f'<a href="{name}">{name}</a>: {element("span", FILES[name])}' for name in files
    )
    yield f"<p class=quiet>Made by jaxbehav {__version__} with {element('code', command)}</p>"


def draw(analysis: Analysis) -> dict[str, list[str]]:
    """The sections that need not wait for the closed loop."""
    return {
        "Labels": list(_labels(analysis)),
        "Which variables matter": list(_comparison(analysis)),
        "Rates": list(_rates(analysis)),
        "Checks": list(_checks(analysis)),
    }


def render(
    analysis: Analysis,
    drawn: dict[str, list[str]],
    files: dict[str, bytes],
    warned: list[str],
    command: str,
) -> bytes:
    sections = {
        "Findings": _findings(analysis),
        **drawn,
        "Closed loop": _loop(analysis),
        "Units and dropped data": _data(analysis, warned),
        "Files": _files(files, command),
    }
    study = analysis.study
    opening = element("p", summary(analysis))
    opening += element("p", study.preface, "notice") if study.preface else ""
    content = {name: "\n".join(parts) for name, parts in sections.items()}
    return page.document(study.title, opening, content, manifest(files)).encode(errors="replace")
