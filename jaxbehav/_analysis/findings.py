"""The results in plain words: a sentence for each variable, as `multiple_testing` judged it."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import scipy

from .attempts import Skipped
from .candidate import Candidate
from .claims import Claims
from .multiple_testing import LEVEL
from .wording import figure, joined

_MOST_QUOTED = 3
# A range that spans more than this factor tells a reader nothing.
_VAGUE = 1000
_STARTS = [("passive", "left"), ("passive", "right")]
_ENDS = [("left", "passive"), ("right", "passive")]
# What it means when a variable's first pole favours left turns, and when it favours right ones.
_TURNING = {
    "wall_distance": ("turn away from a near wall", "turn towards a near wall"),
    "bearing": ("turn towards their nearest neighbour", "turn away from their nearest neighbour"),
    "relative_heading": (
        "turn to align with their neighbour",
        "turn against their neighbour's heading",
    ),
    "alignment_range": (
        "align more with a near neighbour than with a far one",
        "align more with a far neighbour than with a near one",
    ),
}
_TIMING = {
    "speed": "Faster animals {verb} a burst {when}",
    "neighbor_distance": "Animals far from their neighbour {verb} a burst {when}",
    "dwell": "The longer animals have been {doing}, the {when} they {verb} a burst",
}


class Finding(NamedTuple):
    variable: str
    claimed: bool
    sentence: str
    # Whether the question could be put to these data at all.
    tested: bool = True


_NOT_OF_SCANS = Finding(
    "dwell",
    False,
    "No claim is made of time already spent in the state, because whole bouts fall between the "
    "scans. The rates allow for those bouts. To ask, record the time of every switch.",
    False,
)
_NOT_ASKED = (
    Finding("speed", False, "No claim is made of speed, because the states are made of it.", False),
    Finding(
        "dwell",
        False,
        "No claim is made of time already spent in the state, because steps that are alike within "
        "a bout can pass for it when the states are inferred. To ask, use the library, with check.",
        False,
    ),
)


def _clause(row: Any, lower: float, upper: float) -> str:
    """The ratio is turned to be above one, which reads more easily, unless it is to a control."""
    at, versus, values = row["at"], row["versus"], np.array([row["ratio"], lower, upper])
    if values[0] < 1 and (row["unseen"] or not row["to_control"]):
        at, versus, values = versus, at, 1 / np.maximum(values[[0, 2, 1]], 1e-300)
    ratio, low, high = map(figure, values)
    if row["unseen"] == versus and values[1] > 1:
        return (
            f"{row['source']} → {row['target']} was never seen {versus}, and its rate is at least "
            f"{low} times as high {at} (the lower end of a 95% interval)"
        )
    rate = f"the rate of {row['source']} → {row['target']}"
    if not row["claimed"]:
        return f"{rate} could be {low} to {high} times as high {at} as {versus} (estimate {ratio})"
    caveat = "" if row["steady"] else ", though its curve both rises and falls"
    interval = f"95% interval {low} to {high}"
    if row["choices"] > 1:
        interval += ", allowing for the choice of the two"
    return f"{rate} is {ratio} times as high ({interval}) {at} as {versus}{caveat}"


def _quoted(rows: pd.DataFrame) -> str:
    claimed = rows[rows["claimed"]].sort_values("p_value", kind="stable").to_dict("records")
    clauses = [_clause(r, r["lower"], r["upper"]) for r in claimed[:_MOST_QUOTED]]
    if (more := len(claimed) - _MOST_QUOTED) > 0:
        clauses.append(f"contrasts.csv has {more} more")
    return "; ".join(clauses)


def _agreeing(rows: Any, pairs: list[tuple[str, str]], signs: tuple[int, int]) -> tuple[Any, int]:
    """The usual ratios of two transitions, and the direction that both show and one proves."""
    usual = rows.drop_duplicates(["source", "target"])
    chosen = usual[[pair in pairs for pair in zip(usual["source"], usual["target"], strict=True)]]
    sign = [signs[pairs.index(p)] for p in zip(chosen["source"], chosen["target"], strict=True)]
    directions = np.sign(np.log(chosen["ratio"].to_numpy(dtype=float))) * sign
    agreed = len(chosen) == 2 and directions[0] == directions[1] and chosen["steady"].all()
    return chosen, int(directions[0]) if agreed and chosen["claimed"].any() else 0


def _with_both_causes(lead: str, variable: Candidate) -> str:
    if variable.rival is None:
        return lead
    return f"{lead}, either because that matters or because of {variable.rival}"


def _switch_together(variable: Candidate, claimed: pd.DataFrame) -> bool:
    """Whether more neighbours in a state go with entering it sooner, or with leaving it later."""
    with_more = claimed[claimed["choices"] == 1]
    follows = np.where(with_more["ratio"] > 1, with_more["target"], with_more["source"])
    return len(follows) > 0 and bool((follows == variable.counted).all())


def _swimming(variable: Candidate, rows: pd.DataFrame) -> Iterator[tuple[str, pd.DataFrame]]:
    """What can be said of fish in plainer words, each with the ratios that show it."""
    name = variable.name
    if name in _TURNING:
        used, direction = _agreeing(rows, _STARTS, (1, -1))
        if direction:
            yield f"The animals {_TURNING[name][direction < 0]}", used
    for verb, pairs in (("end", _ENDS), ("start", _STARTS)) if name in _TIMING else ():
        used, direction = _agreeing(rows, pairs, (1, 1))
        if direction:
            when = "sooner" if direction > 0 else "later"
            doing = "bursting" if verb == "end" else "passive"
            lead = _TIMING[name].format(verb=verb, when=when, doing=doing)
            yield _with_both_causes(lead, variable), used


def _among(claims: Claims, variable: Candidate) -> str:
    unit = claims.replicates.tested.get(variable.name)
    return "" if unit is None else f", among {unit.count:,} {unit.plural}"


def _claim(claims: Claims, variable: Candidate, rows: pd.DataFrame) -> str:
    """Write a claim, such as "Switching depends on light: the rate of rest → walk is ..."."""
    sentences = []
    for lead, used in list(_swimming(variable, rows)) if claims.study.turns else ():
        sentences.append(f"{lead}: {_quoted(used)}.")
        rows = rows.drop(used.index)
    if _switch_together(variable, rows[rows["claimed"]]):
        lead = f"The animals switch together, either by contagion or because of {variable.rival}"
        sentences.append(f"{lead}: {_quoted(rows)}.")
    elif rows["claimed"].any():
        verb = "goes with" if variable.rival else "depends on"
        verb = f"also {verb}" if sentences else verb
        lead = f"Switching {verb} {variable.phrase}{_among(claims, variable)}"
        sentences.append(f"{_with_both_causes(lead, variable)}: {_quoted(rows)}.")
    return " ".join(sentences)


def _no_claim(claims: Claims, variable: Candidate, rows: pd.DataFrame) -> str:
    """The range is as wide as the rule asks, and so is given only where it holds 1."""
    row = rows.sort_values(["p_term", "p_value"], kind="stable").iloc[0]
    lead = f"No clear effect was found of {variable.phrase}{_among(claims, variable)}"
    if row["p_term"] < row["level"] < row["p_risk_sets"]:
        return (
            f"{lead}: it did not clearly predict which animal of a group would switch next, so its "
            "pattern may come from a cue that they share."
        )
    margin = scipy.stats.t.isf(row["level"] / 2 / row["choices"], row["freedom"]) * row["error"]
    with np.errstate(over="ignore"):
        lower, upper = row["ratio"] * np.exp([-margin, margin])
    if row["unseen"] or not upper / _VAGUE < lower:
        return f"{lead}: the data say too little to rule out even a large one."
    if lower <= 1 <= upper:
        return f"{lead}: {_clause(row, lower, upper)}."
    if variable.social and row["p_term"] < row["level"]:
        return (
            f"{lead}: real neighbours did not predict the switches clearly better than made-up "
            "ones that can have had no effect."
        )
    return f"{lead}: its pattern is within what chance gives among this many questions."


def _left_open(rows: pd.DataFrame) -> str:
    tested = rows.groupby(["source", "target"], sort=False)["p_adjusted"].count()
    pairs = [" → ".join(pair) for pair in tested.index[tested == 0]]
    if not pairs:
        return ""
    named = joined(pairs) if len(pairs) <= _MOST_QUOTED else f"{len(pairs)} transitions"
    return f" For {named}, the data did not allow a test."


def _finding(claims: Claims, variable: Candidate) -> Finding:
    name, phrase = variable.name, variable.phrase
    rows = claims.contrasts[claims.contrasts["variable"] == name]
    if rows["claimed"].any():
        return Finding(name, True, _claim(claims, variable, rows) + _left_open(rows))
    if variable.barred:
        reason = variable.barred
    elif not claims.fit.converged:
        reason = f"No claim is made of {phrase}, because the fit did not converge."
    elif group := next((group for group in claims.collinear if name in group.members), None):
        others = joined([v.phrase for v in claims.variables if v.name in {*group.members} - {name}])
        reason = (
            f"No claim is made of {phrase} by itself: it is too alike to {others} to be told "
            "apart, so they were tested together. To ask, record them where they vary apart."
        )
    elif variable.social and len(rows) and isinstance(claims.interaction, Skipped):
        reason = f"No claim is made of {phrase}, because the test for interaction was skipped."
    elif not (rows["p_adjusted"] >= LEVEL).any():
        reason = (
            f"The design cannot tell whether {phrase} matters: it does not vary apart from the "
            "other variables, or has too few replicates. That needs more data, or fewer variables."
        )
    else:
        sentence = _no_claim(claims, variable, rows.dropna(subset="p_adjusted"))
        return Finding(name, False, sentence + _left_open(rows))
    return Finding(name, False, reason, tested=False)


def findings_of(claims: Claims) -> list[Finding]:
    """The facts come first. The terminal, the page and findings.csv all show these."""
    study = claims.study
    variables = sorted((*claims.variables, *claims.collinear), key=lambda v: not v.fact)
    modeled = {variable.name for variable in variables}
    barred = claims.replicates.barred.items()
    findings = [Finding(name, False, why, False) for name, why in barred if name not in modeled]
    findings += [_finding(claims, variable) for variable in variables]
    never_asked = _NOT_ASKED if study.step_states else (_NOT_OF_SCANS,) if study.scanned else ()
    return findings + [finding for finding in never_asked if finding.variable not in study.drop]


def findings_table(findings: Sequence[Finding]) -> pd.DataFrame:
    rows = [(f.variable, f.claimed, f.sentence, "switching" if f.claimed else "") for f in findings]
    columns = pd.Index(["variable", "claimed", "sentence", "affects"])
    return pd.DataFrame(rows, columns=columns).astype({"claimed": bool})
