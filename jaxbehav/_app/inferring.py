"""Hidden states for animals that have no labels: how many there are, and what to call them."""

from typing import NamedTuple

import numpy as np
import pandas as pd
import scipy.special

from .._data.recording import UNKNOWN, Recording
from .._data.steps import STEPS_IN_A_HOLE, steps
from .._data.tracks import Tracks
from .._errors import quietly
from .._inference.decode import decode
from .._inference.fit import fit
from .._inference.hmm.parameters import renamed
from .._inference.result import Fit
from .._model.model import Model
from .._model.term import Intercept, Term
from ..distributions import Gamma, VonMises
from .step_time import StepTime, step_time, without_jumps
from .study import Inferred
from .wording import joined

_LEAST_STEPS, _LEAST_LENGTHS = 50, 5
# What a state must have to be worth a name: a share of the time, and steps in a mean bout.
_LEAST_SHARE, _LEAST_BOUT = 0.05, 2.0
# With fewer bouts, a third state does not keep its meaning once the variables come in.
_LEAST_BOUTS = 20
# Two states are alike in speed if their mean steps differ by less than this factor.
_ALIKE = 2.0
# Within this factor, neither can be called the slower. They may still differ in straightness.
_SAME, _STRAIGHTER = 1.25, 0.3
# An animal with fewer steps cannot tell its own stride from its states.
_STEPS_FOR_A_STRIDE = 100
# A state is still if its mean step is within so many jitters, or such a share of the fastest.
_STILL_JITTERS, _STILL_SHARE = 3.0, 0.06
_SPEEDS = {
    1: ["moving"],
    2: ["slow", "fast"],
    3: ["slow", "medium", "fast"],
    4: ["very slow", "slow", "fast", "very fast"],
    5: ["very slow", "slow", "medium", "fast", "very fast"],
}


def emissions(steps: Term | None = None) -> dict:
    return {"step": Gamma(mean=steps, sd=steps), "turn": VonMises()}


def described(constant: Fit, model: Model) -> pd.DataFrame:
    """Each state's share of the time, mean bout, bouts, mean step, and how straight it goes."""
    totals, rows = constant._totals or {}, []
    for state, name in zip(constant.model.states, model.states, strict=True):
        step, turn = (model.emissions[variable][name] for variable in ("step", "turn"))
        ends = sum(totals[pair] for pair in constant.model.transitions if pair[0] == state)
        length = scipy.special.i1e(turn.concentration) / scipy.special.i0e(turn.concentration)
        rows.append(
            {"state": name, "share": totals[state], "bout": totals[state] / max(ends, 1.0)}
            | {"bouts": ends}
            | {"step": float(step.mean * (1 - step.zero))}
            | {"straightness": float(length * np.cos(turn.mean))}
        )
    table = pd.DataFrame(rows)
    return table.assign(share=table["share"] / table["share"].sum())


def _differ_in_speed(table: pd.DataFrame, factor: float = _SAME) -> bool:
    return bool((np.diff(np.log(table["step"] + 1e-300)) >= np.log(factor)).all())


def _names(table: pd.DataFrame, jitter: float) -> list[str]:
    step, straightness = table["step"].to_numpy(), table["straightness"].to_numpy()
    if len(step) == 2 and step[1] < _ALIKE * step[0] and np.ptp(straightness) > _STRAIGHTER:
        return ["turning", "straight"][:: 1 if straightness[0] < straightness[1] else -1]
    is_still = step[0] < max(_STILL_JITTERS * jitter, _STILL_SHARE * step[-1])
    count = len(step) - is_still
    if not _differ_in_speed(table):
        return [f"state {number + 1}" for number in range(len(step))]
    return ["still"] * int(is_still) + _SPEEDS[count]


class _Choice(NamedTuple):
    fit: Fit | None
    why: str


def _constant(tracks: Tracks, count: int, interval: float) -> Fit:
    """On the same time as the report's model, so that their tables agree."""
    model = Model(Intercept(), states=count, emissions=emissions())
    with quietly():
        return fit(model, tracks, max_gap=STEPS_IN_A_HOLE * interval)


def _fault(fewer: Fit, more: Fit, interval: float, rows: int) -> str | None:
    """Why a further state is not worth having. Real data nearly always fit better with one."""
    table = described(more, more.model)
    gain = more.log_likelihood - fewer.log_likelihood
    if gain < (more.edf - fewer.edf) * np.log(rows) / 2:
        return "does not fit clearly better (by BIC)"
    if table["share"].min() < _LEAST_SHARE:
        return f"has a state with under {_LEAST_SHARE:.0%} of the time"
    if table["bout"].min() < _LEAST_BOUT * interval:
        return f"has a state whose bouts last under {_LEAST_BOUT:g} steps"
    if len(table) > 2 and table["bouts"].min() < _LEAST_BOUTS:
        return f"has a state with under {_LEAST_BOUTS} bouts"
    if len(table) > 2 and not _differ_in_speed(table, _ALIKE):
        return "has two states of much the same speed"
    if not _differ_in_speed(table) and np.ptp(table["straightness"]) <= _STRAIGHTER:
        return "has states of the same speed and straightness"
    return None


def _in_own_strides(tracks: Tracks, two: Fit) -> Tracks:
    """Each animal's steps over its own stride, so that a kind of animal cannot pass for a state."""
    means = np.array([float(two.model.emissions["step"][state].mean) for state in two.model.states])

    def rescaled(recording: Recording) -> Recording:
        step = recording.variables["step"]
        seen = np.isfinite(step)
        counts = seen.sum(axis=0)
        stride = np.where(seen, step / means[recording.state], 0).sum(axis=0) / counts.clip(1)
        stride = np.where((counts >= _STEPS_FOR_A_STRIDE) & (stride > 0), stride, 1.0)
        state = np.full_like(recording.state, UNKNOWN)
        return recording.replace(
            state=state, variables={**recording.variables, "step": step / stride}
        )

    return decode(two, tracks)._map(rescaled, states=())


def _chosen(tracks: Tracks, count: int | None, interval: float) -> _Choice:
    lengths = np.concatenate([r.variables["step"].ravel() for r in tracks.recordings])
    lengths = lengths[np.isfinite(lengths)].astype(np.float32)
    if (rows := len(lengths)) < _LEAST_STEPS:
        return _Choice(None, f"There are only {rows} steps, too few to tell states in.")
    if (distinct := len(np.unique(lengths))) < _LEAST_LENGTHS:
        return _Choice(
            None, f"The steps have only {distinct} length(s), too few to tell states by."
        )
    if count is not None:
        return _Choice(_constant(tracks, count, interval), f"There are {count}, as --states says.")
    two = _constant(tracks, 2, interval)
    if fault := _fault(_constant(tracks, 1, interval), two, interval, rows):
        return _Choice(None, f"They show no distinct states: a model with two {fault}.")
    alike = _in_own_strides(tracks, two)
    if fault := _fault(
        _constant(alike, 2, interval), _constant(alike, 3, interval), interval, rows
    ):
        why = f"a model with 3 {fault}, once each animal's stride is allowed for"
        return _Choice(two, f"There are 2, because {why}.")
    why = "each is distinct and lasts. More are tried only with --states"
    return _Choice(_constant(tracks, 3, interval), f"There are 3, as {why}.")


def _labeling(lead: str, time: StepTime, choice: _Choice, names: list[str]) -> str:
    return (
        f"They are hidden states, inferred from each animal's steps and turns, because {lead}. "
        f"{time.why} {choice.why} They are named {joined(names)} after their steps, and need not "
        "be behaviours that you would name."
        + " A step that spans a switch can pass for a state in between."
        * (len(names) > 2)
    )


def with_hidden_states(
    tracks: Tracks, count: int | None, max_speed: float | None, lead: str
) -> tuple[Tracks, Inferred | None, str]:
    """The tracks with decoded states, if any were found, and a few sentences on how or why not."""
    time = step_time(tracks)
    tracks, left_out = without_jumps(steps(tracks, time.interval), time.interval, max_speed)
    time = time._replace(why=time.why + left_out)
    choice = _chosen(tracks, count, time.interval)
    if choice.fit is None:
        return tracks, None, f"{time.why} {choice.why}"
    names = _names(described(choice.fit, choice.fit.model), time.jitter)
    model = renamed(choice.fit.model, dict(zip(choice.fit.model.states, names, strict=True)))
    pairs = zip(model.transitions, choice.fit.rates()["rate"], strict=True)
    occurring = [pair for pair, rate in pairs if rate > 0]
    inferred = Inferred(model, time.interval, described(choice.fit, model), occurring)
    return decode(model, tracks), inferred, _labeling(lead, time, choice, names)
