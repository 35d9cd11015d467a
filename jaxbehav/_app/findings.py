"""The results in plain words. Each claim is tied to a test, and none is made without one."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .analysis import Analysis, Skipped
from .effects import SHARED, SUPPORTED, UNSUPPORTED, figure
from .variables import Variable

LEVEL = 0.05
_MOST_QUOTED = 3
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
}
_TIMING = {
    "speed": "Faster animals {verb} a burst {when}.",
    "neighbor_distance": "Animals far from their neighbour {verb} a burst {when}.",
    "dwell": "The longer animals have been {doing}, the {when} they {verb} a burst.",
}
# By the verdict of the comparison, and by whether a ratio of rates is clear.
_DOUBTS = {
    (UNSUPPORTED, False): (
        "No effect was found of {}.",
        "That does not show that there is none. More data might find one.",
    ),
    (SHARED, False): (
        "No separate effect was found of {}.",
        "Alone it predicts switches, but it adds nothing clear to the other variables.",
    ),
    (SHARED, True): (
        "Given the other variables, held-out prediction does not clearly need {}.",
        "Alone it does predict held-out switches.",
    ),
    (UNSUPPORTED, True): (
        "Held-out time does not confirm an effect of {}.",
        "What is said of it above rests on the fit's intervals alone, which are easier to satisfy.",
    ),
}


class Finding(NamedTuple):
    claim: str
    evidence: str = ""


def joined(words: Sequence[str], last: str = "and") -> str:
    if len(words) > 1 and any("," in word for word in words):
        return f"{'; '.join(words[:-1])}; {last} {words[-1]}"
    return f" {last} ".join(filter(None, [", ".join(words[:-1]), words[-1]]))


def p_text(p_value: float) -> str:
    return "p < 0.001" if p_value < 0.001 else f"p = {p_value:.2g}"


def _quoted(rows: pd.DataFrame) -> str:
    """Each ratio is turned to be above one, which reads more easily."""
    sentences = []
    for row in rows.to_dict("records"):
        at, versus = row["at"], row["versus"]
        values = np.array([row["ratio"], row["lower"], row["upper"]])
        if values[0] < 1:
            at, versus, values = versus, at, 1 / values[[0, 2, 1]]
        ratio, lower, upper = map(figure, values)
        sentences.append(
            f"{row['source']} → {row['target']} is {ratio} times ({lower} to {upper}) as frequent "
            f"{at} as {versus}" + ("." if row["steady"] else ", with a peak or dip between.")
        )
    return " ".join(sentences)


def _agreeing(rows: Any, pairs: list[tuple[str, str]], signs: tuple[int, int]) -> tuple[Any, int]:
    """The rows of two transitions, and the direction that both show and at least one proves."""
    chosen = rows[[pair in pairs for pair in zip(rows["source"], rows["target"], strict=True)]]
    sign = [signs[pairs.index(p)] for p in zip(chosen["source"], chosen["target"], strict=True)]
    directions = np.sign(np.log(chosen["ratio"].to_numpy(dtype=float))) * sign
    agreed = len(chosen) == 2 and directions[0] == directions[1]
    return chosen, int(directions[0]) if agreed and (chosen["p_adjusted"] < LEVEL).any() else 0


def _effects(analysis: Analysis, variable: Variable) -> Iterator[Finding]:
    name = variable.name
    rows: Any = analysis.contrasts[analysis.contrasts["variable"] == name]
    if analysis.study.turns and name in _TURNING:
        used, direction = _agreeing(rows, _STARTS, (1, -1))
        if direction:
            yield Finding(f"The animals {_TURNING[name][direction < 0]}.", _quoted(used))
            rows = rows.drop(used.index)
    if analysis.study.turns and name in _TIMING:
        for verb, pairs in (("end", _ENDS), ("start", _STARTS)):
            used, direction = _agreeing(rows, pairs, (1, 1))
            if direction:
                when = "sooner" if direction > 0 else "later"
                doing = "bursting" if verb == "end" else "passive"
                claim = _TIMING[name].format(verb=verb, when=when, doing=doing)
                if not used["steady"].all():
                    claim = f"When a burst {verb}s depends on {variable.phrase}, but not steadily."
                yield Finding(claim, _quoted(used))
                rows = rows.drop(used.index)
    clear = rows[rows["p_adjusted"] < LEVEL].sort_values("p_value", kind="stable")
    if len(clear):
        pairs = list(dict.fromkeys(clear["source"] + " → " + clear["target"]))
        subject = joined(pairs) if len(pairs) <= 2 else f"{len(pairs)} transitions"
        more = len(clear) - _MOST_QUOTED
        rate, verb = ("rate", "depends") if len(pairs) == 1 else ("rates", "depend")
        yield Finding(
            f"The {rate} of {subject} {verb} on {variable.phrase}.",
            _quoted(clear[:_MOST_QUOTED])
            + (f" {more} more are in the tables." if more > 0 else ""),
        )


def _bits(row: Any) -> str:
    gain, lower, upper = row[["alone", "alone_lower", "alone_upper"]]
    return f"{gain:.2f} bits a switch ({lower:.2f} to {upper:.2f})".replace("-", "−")


def _ranking(analysis: Analysis, gains: Any) -> Iterator[Finding]:
    assert not isinstance(analysis.comparison, Skipped)
    phrases = {variable.name: variable.phrase for variable in analysis.variables}
    if not (gains["alone_lower"] > 0).any():
        return
    ranked, lead, evidence = gains, "The", ""
    if gains.index[0] == "dwell" and len(gains) > 1 and gains["alone_lower"].iloc[1] > 0:
        # Dwell describes the lengths of bouts, and not the circumstances that end them.
        ranked, lead = gains[1:], f"Apart from {phrases['dwell']}, the"
    best = ranked.index[0]
    if len(ranked) > 1:
        second = ranked.index[1]
        clear = analysis.comparison.differences(best)["upper"].to_dict()[second] < 0
        evidence = (
            f" Next is {phrases[second]}, with {ranked['alone'].iloc[1]:.2f}; the difference "
            + ("is clear." if clear else "is within the noise.")
        )
    if ranked is not gains:
        evidence += f" Time in the state gains {_bits(gains.iloc[0])}."
    yield Finding(
        f"{lead} strongest single variable is {phrases[best]}.",
        f"On held-out time it gains {_bits(ranked.iloc[0])} over constant rates.{evidence}",
    )
    names = [phrases[name] for name in gains.index[gains["verdict"] == SUPPORTED]]
    if names and len(gains) > 1:
        yield Finding(
            f"Held-out prediction needs {joined(names)}.",
            "It gets clearly worse without " + ("any one of them." if len(names) > 1 else "it."),
        )


def _ordered(analysis: Analysis) -> list[Variable]:
    gains = analysis.gains
    rank = {} if gains is None else {name: index for index, name in enumerate(gains.index)}
    return sorted(analysis.variables, key=lambda variable: rank.get(variable.name, -1))


def supported(analysis: Analysis) -> list[Finding]:
    gains, test = analysis.gains, analysis.interaction
    found = [] if gains is None else list(_ranking(analysis, gains))
    doubted = [] if gains is None else list(gains.index[gains["verdict"] == UNSUPPORTED])
    for variable in _ordered(analysis):
        lead = "Tentative: " * (variable.name in doubted)
        found += [f._replace(claim=lead + f.claim) for f in _effects(analysis, variable)]
    if not isinstance(test, Skipped) and test.p_value < LEVEL:
        found.append(
            Finding(
                "The animals' switches depend on what their neighbours do at the time.",
                f"Real neighbours predict them better than neighbours shifted in time "
                f"({p_text(test.p_value)}). A cue that they all sense could do that too.",
            )
        )
    return found


def unsupported(analysis: Analysis) -> list[Finding]:
    gains, test, found = analysis.gains, analysis.interaction, []
    clear = set(analysis.contrasts["variable"][analysis.contrasts["p_adjusted"] < LEVEL])
    verdicts = {} if gains is None else gains["verdict"].to_dict()
    groups: dict[tuple[str, bool], list[str]] = {}
    for variable in _ordered(analysis):
        if variable.name in verdicts or variable.name not in clear:
            verdict = verdicts.get(variable.name, UNSUPPORTED)
            groups.setdefault((verdict, variable.name in clear), []).append(variable.phrase)
    for case, (claim, evidence) in _DOUBTS.items():
        if case in groups:
            found.append(Finding(claim.format(joined(groups[case], "or")), evidence))
    if not isinstance(test, Skipped) and not test.p_value < LEVEL:
        found.append(
            Finding(
                "No interaction between the animals was found.",
                "Real neighbours do not predict switches clearly better than neighbours shifted "
                f"in time ({p_text(test.p_value)}).",
            )
        )
    return found
