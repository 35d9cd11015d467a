"""The report: findings first, then the evidence for each."""

import itertools
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import pandas as pd

from .. import __version__, plot
from .._data.units import time_step
from .._io.describe import summed_up
from ..plot._scales import bases_of
from . import cautions, findings, page, pictures
from .analysis import Analysis
from .arguments import in_options
from .attempts import Skipped, attempt
from .budgets import Budget, budget_table
from .company import SURROGATES
from .findings import figure
from .output import FILES, manifest
from .page import element
from .study import Study
from .tables import resemblance_table
from .variables import Variable

SUPPORT = "What the data support"
_MOST_NOTES = 40
_MOST_CURVES = 12
_MOST_ROWS_UNFOLDED = 12
_MEANINGS = {
    "wall_distance": "It is positive with the wall on the right.",
    "bearing": "Zero is straight ahead, and positive angles are to the left.",
    "relative_heading": "Zero is parallel; at positive angles the neighbour heads to the left.",
}


def size_of(study: Study) -> str:
    tracks = study.tracks
    labels = [animal for recording in tracks.recordings for animal in recording.animals]
    count, animals = len(tracks.recordings), len(set(labels) if tracks.same_animals else labels)
    duration = sum(recording.time[-1] - recording.time[0] for recording in tracks.recordings)
    unit = tracks.time_unit or "time units"
    if unit == "s" and duration >= 1e5:
        duration, unit = duration / 3600, "hours"
    doubt = "Up to " * (tracks.same_animals is None and len(set(labels)) < len(labels))
    return (
        f"{doubt}{animals:,} animal{'s' * (animals != 1)} in {count:,} "
        f"recording{'s' * (count != 1)}, {duration:,.5g} {unit} in all"
    )


def summary(analysis: Analysis) -> str:
    tracks = analysis.study.tracks
    return (
        f"{size_of(analysis.study)}, with {len(tracks.events()):,} switches between the states "
        f"{findings.joined(tracks.states)}."
    )


def grouped_findings(analysis: Analysis) -> dict[str, list[str]]:
    """What both the terminal and the page say."""
    found = analysis.findings
    verdict = (
        "was shown to affect the switches" if any(f.tested for f in found) else "could be tested"
    )
    groups = {
        "First": cautions.much_dropped(analysis.inquiry),
        SUPPORT: [f.sentence for f in found if f.claimed] or [f"No variable {verdict}."],
        "What they do not": [f.sentence for f in found if f.tested and not f.claimed],
        "What they cannot tell": [f.sentence for f in found if not f.tested],
        "Bear in mind": cautions.cautions(analysis),
    }
    return {title: sentences for title, sentences in groups.items() if sentences}


def _worded(sentence: str, stressed: bool) -> str:
    lead, colon, rest = sentence.partition(": ")
    return element("strong" if stressed else "span", lead + colon) + element("span", rest)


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
        yield element("h3", title) + page.bullets(_worded(s, title == SUPPORT) for s in found)
    units = list(dict.fromkeys(unit.plural for unit in analysis.inquiry.replicates.units))
    differences = f"chance differences between {findings.joined(units)}, " if units else ""
    yield element(
        "p",
        f"Each variable was tested given the others, {differences}a trend in time, and slow drifts "
        "of each recording and animal. The chance of any false claim in the whole report is held "
        "to 5%, and the range of an unclear effect is widened to match. No clear effect does not "
        "mean no effect. These are associations in recorded behaviour; only an experiment shows a "
        "cause.",
        "quiet",
    )


def _ranges(table: pd.DataFrame, name: str, scale: float) -> list[str]:
    rows = scale * table[[name, f"{name}_lower", f"{name}_upper"]].to_numpy(dtype=float)
    texts = [
        [f"{float(f'{value:.3g}'):,g}" if value >= 0 else "–" for value in row] for row in rows
    ]
    return [mean if low == "–" else f"{mean} ({low} to {high})" for mean, low, high in texts]


def _budget_section(analysis: Analysis, budgets: list[Budget]) -> Iterator[str]:
    fact, table = budgets[0].fact, budget_table(budgets)
    yield element("h3", f"By {fact}" if fact else budgets[0].level.capitalize())
    yield _drawn(analysis, lambda: pictures.diagrams(analysis.study, budgets))
    unit = analysis.study.tracks.time_unit or "time units"
    columns = {"value": table["level"]} if fact else {}
    columns |= {"state": table["state"], "share of time (%)": _ranges(table, "share", 100)}
    columns |= {f"mean bout ({unit})": _ranges(table, "bout", 1)}
    yield page.table(pd.DataFrame(columns | {budgets[0].plural: table["replicates"]}))


def _budgets(analysis: Analysis) -> Iterator[str]:
    yield element(
        "p",
        "These figures describe what was seen, and test nothing. Each replicate counts once in the "
        "tables, whose ranges are 95% intervals over the replicates.",
    )
    for _, budgets in itertools.groupby(analysis.budgets, lambda budget: budget.fact):
        yield from _budget_section(analysis, list(budgets))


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
    yield page.table(pd.DataFrame(columns).reset_index())
    if study.planar:
        yield _drawn(analysis, lambda: pictures.paths(study))


def _comparison(analysis: Analysis) -> Iterator[str]:
    result, gains = analysis.comparison, analysis.gains
    if isinstance(result, Skipped):
        yield _skipped(result)
        return
    assert gains is not None
    gains = gains[gains.index.isin(analysis.inquiry.claimed)]
    if not len(gains):
        yield element(
            "p", "No variable that changes within a recording is claimed, so none is ranked."
        )
        return
    yield element(
        "p",
        "This ranks the claimed variables by how much they help to predict. It is a measure of "
        "size, and no test: a real effect can be too small to show here. Time was cut into "
        f"segments of {analysis.segment:g} {analysis.study.tracks.time_unit or 'time units'}. Each "
        f"model was fitted to 75% of them and scored on the rest, for {analysis.settings.splits} "
        "random splits. Gains are over a model with the chance differences, the facts and the "
        "trend. One bit a switch makes each held-out switch twice as probable. For speed of "
        "computing, each variable is cut into a few tiles here.",
    )

    def column(kind: str) -> list[str]:
        ends = gains[[kind, f"{kind}_lower", f"{kind}_upper"]].to_numpy()
        return [f"{a:.3f} ({b:.3f} to {c:.3f})".replace("-", "−") for a, b, c in ends]

    columns = {"variable": gains.index, "gain alone (bits a switch)": column("alone")}
    yield page.table(pd.DataFrame(columns | {"gain on top of the others": column("added")}))


def _contrast_table(rows: Any) -> str:
    ends = zip(rows["lower"], rows["upper"], strict=True)
    intervals = ["–" if pd.isna(a) else f"{figure(a)} to {figure(b)}" for a, b in ends]
    table = _by_transition(rows)[["transition", "at", "versus", "ratio"]].rename(
        columns={"at": "rate"}
    )
    return page.table(table.assign(**{"95% interval": intervals, "adjusted p": rows["p_adjusted"]}))


def _curves(analysis: Analysis, variable: Variable, totals: Any) -> Iterator[str]:
    fit, name = analysis.inquiry.fit, variable.name
    busiest = totals.nlargest(_MOST_CURVES, "switches").sort_index()
    pairs = zip(busiest["source"], busiest["target"], strict=True)
    pairs = [pair for pair in pairs if bases_of(fit, pair, name)]
    unsigned = name == "wall_distance" and not analysis.study.turns
    caption = f"The rates along {name}. {'' if unsigned else _MEANINGS.get(name, '')}"
    if len(totals) > _MOST_CURVES:
        caption += f" Only the {len(pairs)} commonest transitions are drawn; rates.csv has all."
    options: dict[str, Any] = {"transitions": pairs, "average_over": analysis.averages}
    yield _drawn(analysis, lambda: page.picture(plot.rates(fit, name, **options), caption))
    rows = analysis.inquiry.contrasts[analysis.inquiry.contrasts["variable"] == name]
    yield page.folded("Ratios of rates", _contrast_table(rows)) if len(rows) else ""


def _rates(analysis: Analysis) -> Iterator[str]:
    fit, variables = analysis.inquiry.fit, {v.name: v for v in analysis.inquiry.variables}
    yield element(
        "p",
        "One model holds all the variables, and their effects multiply. Each curve is the mean "
        "rate if that variable is set, and all else is as it occurred. A ratio is claimed if its "
        "adjusted p is below 0.05. Its 95% interval does not allow for the number of ratios."
        if variables
        else "There are too few switches to test any variable, so each rate is a constant.",
    )
    totals: Any = fit.counts().query("term == 'intercept'")
    for finding in sorted(analysis.findings, key=lambda finding: not finding.claimed):
        if variable := variables.get(name := finding.variable):
            in_words = name == variable.phrase or " " in name
            yield element("h3", name if in_words else f"{name}: {variable.phrase}")
            yield element("p", finding.sentence)
            curves = "".join(_curves(analysis, variable, totals))
            yield curves if finding.claimed else page.folded("Its curves all the same", curves)
    unit = fit.model.time_unit or "time units"
    table = _by_transition(totals).filter(["transition", "switches", "exposure"])
    table[f"mean rate (per {time_step(fit.model.time_unit)})"] = table.switches / table.exposure
    yield element("h3", "Switches and exposure")
    yield _long_table(table.rename(columns={"exposure": f"time in the source state ({unit})"}))


def _checks(analysis: Analysis) -> Iterator[str]:
    result, test = analysis.check, analysis.inquiry.interaction
    yield element("h3", "Do the switches come when the model expects them?")
    if isinstance(result, Skipped):
        yield _skipped(result)
    else:
        yield element("p", cautions.fit_verdict(analysis))
        yield _long_table(_by_transition(result.table).rename(columns={"worst": "worst along"}))
        yield element(
            "p",
            "Rescaled time is the time waited for a switch, counted in the switches expected. A "
            "misfit along it means that the model has the lengths of bouts wrong. A misfit along a "
            "variable is about the shape of its curve, and is no claim that it matters.",
            "quiet",
        )
        yield _drawn(analysis, lambda: pictures.misfit(result))
    yield element("h3", "Do real neighbours predict better than made-up ones?")
    if isinstance(test, Skipped):
        yield _skipped(test)
        return
    yield element(
        "p",
        f"Each variable of the neighbours was set against {SURROGATES} sets of neighbours shifted "
        "in time, which keep their habits but can have had no effect; and, where there are enough "
        "recordings, against neighbours from other ones. A claim needs this test as well as its "
        "own, and the adjusted p allows for both.",
    )
    tested = analysis.inquiry.contrasts.dropna(subset="p_company").groupby("variable", sort=False)
    table = tested.agg(p=("p_adjusted", "min"), claimed=("claimed", "any")).reset_index()
    table["claimed"] = table["claimed"].map({True: "yes", False: "no"})
    yield page.table(table.rename(columns={"p": "adjusted p"}))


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
        f"noise. {cautions.loop_verdict(analysis)}",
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


def _data(analysis: Analysis, warned: list[str]) -> Iterator[str]:
    study, tracks = analysis.study, analysis.study.tracks
    time = tracks.time_unit or "the file's own unit, which it does not name"
    facts = [f"Time is in {time}, and rates are per {time_step(tracks.time_unit)}."]
    if study.planar:
        advice = " --scale and --unit convert them." * (tracks.length_unit in ("file units", "px"))
        facts += [f"Lengths are in {tracks.length_unit}, and angles in radians.{advice}"]
        facts += [study.orientation or ""]
        read = "heading" if "speed" in study.made_from else "speed and heading"
        facts += [f"The model reads the {read} from past frames alone, which cannot show a switch."]
    facts.append(
        "Switches have exact times."
        if tracks.exact_times
        else "A switch is known only to within a frame, and is predicted from the frame before it."
    )
    yield page.bullets(element("span", fact) for fact in facts)
    yield element("h3", "What was dropped or assumed")
    read = sorted(tracks.notes, key=lambda note: note not in warned)
    notes = list(dict.fromkeys((*analysis.inquiry.fit.notes, *read)))
    if not any(note.startswith("Dropped") for note in notes):
        notes.insert(0, "The fit dropped no time.")
    others = (note for note in dict.fromkeys(warned) if note not in notes)
    notes += [note.replace("Dropped", "Another step dropped", 1) for note in others]
    items = [element("span", in_options(note)) for note in summed_up(notes)]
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
        "Time budget": list(_budgets(analysis)),
        "Rates": list(_rates(analysis)),
        "Held-out prediction": list(_comparison(analysis)),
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
