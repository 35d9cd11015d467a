"""Hidden states in the steps and turns of animals that have no labels.

First comes the time of a step, which must be too long to be the tracker's jitter. Then come the
number of states, by BIC and by whether each is distinct and lasts, and their names.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
import scipy.special

from .._data.kinematics import jumps_in
from .._data.recording import FOCAL, UNKNOWN, Recording
from .._data.steps import STEPS_IN_A_HOLE, TOLERANCE, steps, usual_lag
from .._data.tracks import Tracks
from .._data.wording import rounded
from .._errors import InputError, quietly
from .._inference.fit import decode, fit
from .._inference.hmm.measurements import renamed
from .._inference.result import Fit
from .._model.model import Model
from .._model.term import Intercept, Term
from ..distributions import Gamma, VonMises
from .study import StepStates, focal_only
from .wording import joined

_ROWS = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64, 96, 128)
# In seconds. Over less time, one step is too much like the last, whatever the state.
_SHORTEST = 0.2
# In seconds. Positions that are this far apart are fixes, and no video.
SPARSE = 60.0
# The longest tenth of the steps must be this many times the jitter.
_CLEAR = 10.0
_STEPS_TO_KEEP, _LEAST_COVERED, _CELLS_TRIED = 200, 0.5, 500_000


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


class StepTime(NamedTuple):
    """`jitter` is the length that a short step has with no movement. `why` is a sentence."""

    interval: float
    jitter: float
    why: str


class _Trial(NamedTuple):
    interval: float
    lengths: np.ndarray
    # By recording, the time that has a step.
    covered: np.ndarray

    def clears(self, jitter: float) -> bool:
        return bool(np.quantile(self.lengths, 0.9) >= _CLEAR * jitter)


def _excerpt(tracks: Tracks) -> Tracks:
    cells = _CELLS_TRIED // len(tracks.recordings)
    return tracks._map(lambda r: r.take(slice(max(cells // len(r.animals), 2000))))


def _trials(tracks: Tracks) -> Iterator[_Trial]:
    usual = usual_lag(tracks)
    for rows in _ROWS:
        try:
            with quietly():
                stepped = steps(tracks, rows * usual).recordings
        except InputError:
            return
        each = [step[~np.isnan(step)] for step in (r.variables["step"] for r in stepped)]
        counts = np.array([len(lengths) for lengths in each])
        if counts.sum() < _STEPS_TO_KEEP and rows > 2:
            return
        yield _Trial(rows * usual, np.concatenate(each), rows * usual * counts)


def _jitter(trials: list[_Trial]) -> float:
    """Short steps grow with their time if the animal moves. What is left at no time is jitter."""
    if len(trials) < 2:
        return 0.0
    one, two = (np.quantile(trial.lengths, 0.25) ** 2 for trial in trials[:2])
    return float(np.sqrt(max(2 * one - two, 0)))


def in_words(time: float, unit: str | None) -> str:
    for least, name, seconds in (
        ((7200, "hours", 3600), (120, "minutes", 60)) if unit == "s" else ()
    ):
        if time >= least:
            return f"{rounded(time / seconds)} {name}"
    return "1 frame" if (time, unit) == (1, "frames") else f"{rounded(time)} {unit or 'time units'}"


def step_time(tracks: Tracks) -> StepTime:
    trials = list(_trials(_excerpt(tracks)))
    jitter, most = _jitter(trials), np.max([trial.covered for trial in trials], axis=0)
    demands = {
        "it is the shortest time at which the fixes of all the animals give steps": lambda trial: (
            most[trial.covered < _LEAST_COVERED * most].sum() <= 0.05 * most.sum()
        ),
        "over less time, each step is too much like the last": lambda trial: (
            tracks.time_unit != "s" or trial.interval > 0.9 * _SHORTEST
        ),
        f"over less time, too much of a step is jitter, of about {rounded(jitter, 2)} "
        f"{tracks.length_unit}": lambda trial: trial.clears(jitter),
    }
    reason = "that is the usual time between positions, and they are well clear of any jitter"
    for words, is_met in demands.items():
        met = list(filter(is_met, trials))
        if not met:
            trials, reason = trials[-1:], f"{words}; a longer time would leave too few steps"
        else:
            trials, reason = met, reason if met[0] is trials[0] else words
    span = in_words(trials[0].interval, tracks.time_unit)
    return StepTime(trials[0].interval, jitter, f"Each step spans {span}, because {reason}.")


def without_jumps(tracks: Tracks, interval: float, max_speed: float | None) -> tuple[Tracks, str]:
    """Without the steps that hold a jump of the tracker, and a sentence if there were any.

    Between sparse fixes one long step is mostly real, so there only `max_speed` makes a jump.
    """
    if max_speed is None and (tracks.time_unit != "s" or interval >= SPARSE):
        return tracks, ""

    def masked(recording: Recording) -> Recording:
        step, turn = (recording.variables[name].copy() for name in ("step", "turn"))
        for animal, end in zip(*jumps_in(recording, max_speed), strict=True):
            near = end + interval * np.array([-1 - TOLERANCE, 0, 0.99])
            first, last, last_turn = np.searchsorted(recording.time, near)
            step[first:last, animal], turn[first:last_turn, animal] = np.nan, np.nan
        return recording.replace(variables={**recording.variables, "step": step, "turn": turn})

    kept = tracks._map(masked)
    before, after = (
        sum(int(np.isfinite(r.variables["step"]).sum()) for r in version.recordings)
        for version in (tracks, kept)
    )
    if after == before:
        return kept, ""
    return kept, f" {before - after:,} step(s) at tracking jumps were left out."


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
    return ["still", *_SPEEDS[count]] if is_still else _SPEEDS[count]


class _Number(NamedTuple):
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


def _chosen(tracks: Tracks, count: int | None, interval: float) -> _Number:
    lengths = np.concatenate([r.variables["step"].ravel() for r in tracks.recordings])
    lengths = lengths[np.isfinite(lengths)].astype(np.float32)
    if (rows := len(lengths)) < _LEAST_STEPS:
        return _Number(None, f"There are only {rows} steps, too few to tell states in.")
    if (distinct := len(np.unique(lengths))) < _LEAST_LENGTHS:
        return _Number(
            None, f"The steps have only {distinct} length(s), too few to tell states by."
        )
    if count is not None:
        return _Number(_constant(tracks, count, interval), f"There are {count}, as states= says.")
    two = _constant(tracks, 2, interval)
    if fault := _fault(_constant(tracks, 1, interval), two, interval, rows):
        return _Number(None, f"They show no distinct states: a model with two {fault}.")
    alike = _in_own_strides(tracks, two)
    if fault := _fault(
        _constant(alike, 2, interval), _constant(alike, 3, interval), interval, rows
    ):
        why = f"a model with 3 {fault}, once each animal's stride is allowed for"
        return _Number(two, f"There are 2, because {why}.")
    why = "each is distinct and lasts. More are tried only with states="
    return _Number(_constant(tracks, 3, interval), f"There are 3, as {why}.")


def _of_focal_animals(recording: Recording) -> Recording:
    is_focal = recording.variables[FOCAL] == 1
    kept = {n: np.where(is_focal, recording.variables[n], np.nan) for n in ("step", "turn")}
    return recording.replace(variables={**recording.variables, **kept})


def _labeling(lead: str, time: StepTime, choice: _Number, names: list[str]) -> str:
    between = " A step that spans a switch can pass for a state in between."
    return (
        f"They are hidden states, inferred from each animal's steps and turns, because {lead}. "
        f"{time.why} {choice.why} They are named {joined(names)} after their steps, and need not "
        f"be behaviours that you would name.{between if len(names) > 2 else ''}"
    )


def with_step_states(
    tracks: Tracks, count: int | None, max_speed: float | None, lead: str
) -> tuple[Tracks, StepStates | None, str]:
    """The tracks with decoded states, if any were found, and a few sentences on how or why not."""
    time = step_time(tracks)
    tracks, left_out = without_jumps(steps(tracks, time.interval), time.interval, max_speed)
    time = time._replace(why=time.why + left_out)
    if FOCAL in tracks.variables:
        tracks = tracks._map(_of_focal_animals)
    choice = _chosen(tracks, count, time.interval)
    if choice.fit is None:
        return tracks, None, f"{time.why} {choice.why}"
    names = _names(described(choice.fit, choice.fit.model), time.jitter)
    model = renamed(choice.fit.model, dict(zip(choice.fit.model.states, names, strict=True)))
    pairs = zip(model.transitions, choice.fit.rates()["rate"], strict=True)
    occurring = [pair for pair, rate in pairs if rate > 0]
    inferred = StepStates(model, time.interval, described(choice.fit, model), occurring)
    return focal_only(decode(model, tracks)), inferred, _labeling(lead, time, choice, names)
