"""The test of `dwell` among the animals of a group that are in one state at one moment.

A cue that comes and goes makes short bouts follow short ones, as a memory would. But it acts on the
whole group, so it cannot decide which animal switches. This is the score test of Cox's (1972)
partial likelihood, with the group's own clock as its time and with sampled risk sets.
"""

from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse as sparse

from .._data.recording import FOCAL, UNKNOWN
from .._data.tracks import Tracks
from .._evaluation.surrogates import NeighborPool
from .._inference.result import Fit
from .._keys import KeyLike, as_generator
from .._model.animal import Scene
from .._model.model import Transition
from .._regression.columns import Columns
from .._regression.prediction import centered_rows, posterior_of
from .._regression.sparse_design import design_in
from .._regression.term_tests import weighted_tail
from .._rows.intervals import Frames, frames_of
from .._rows.plan import plan_cutting

# With this many animals in a risk set, the test has nine tenths of the information of all.
_SET_SIZE = 10
# As a share of the typical information. It keeps a rarely visited dwell from ruling the sum.
_RIDGE = 0.1


class _Members(NamedTuple):
    """The animals of some risk sets, each at the row before the switch."""

    recording: np.ndarray
    cell: np.ndarray
    # The time from that row until the switch.
    elapsed: np.ndarray
    # Each set begins with the animal that switched.
    switches: np.ndarray


def _members(
    number: int, frames: Frames, source: int, target: int, random: np.random.Generator
) -> _Members:
    state, steps = frames.recording.state, np.diff(frames.recording.time)
    at_risk = (state[:-1] == source) & (state[1:] != UNKNOWN)
    at_risk &= (steps <= frames.longest_step)[:, None]
    if FOCAL in frames.recording.variables:
        at_risk &= frames.recording.variables[FOCAL][:-1] == 1
    rows, switcher = np.nonzero(at_risk & (state[1:] == target))
    turn = np.where(at_risk[rows], random.random((len(rows), state.shape[1])), np.inf)
    turn[np.arange(len(rows)), switcher] = -1
    animals = np.argsort(turn, axis=1)[:, :_SET_SIZE]
    event, place = np.nonzero(np.take_along_axis(turn, animals, axis=1) < np.inf)
    cell = rows[event] * state.shape[1] + animals[event, place]
    elapsed = steps[rows[event]] * frames.exact_times
    return _Members(np.full(len(cell), number), cell, elapsed, place == 0)


def _score_and_information(
    design: sparse.csr_array, coef: np.ndarray, sets: np.ndarray, switches: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    rate = np.exp(design @ coef)
    probability = rate / np.bincount(sets, rate)[sets]
    means = sparse.csr_array((probability, (sets, np.arange(len(sets))))) @ design
    information = design.T @ sparse.diags_array(probability) @ design - means.T @ means
    return (switches - probability) @ design, information.toarray()


def _p_value(fit: Fit, pair: Transition, scene: Scene, switches: np.ndarray) -> float:
    """The other terms take one step of Newton's method, from the fit to their best values here."""
    posterior = posterior_of(fit._posteriors, pair)
    columns = Columns(fit.model, posterior.owners, posterior.shift)
    tested = columns.spread([s.owner == pair and s.part.label == "dwell" for s in columns.slots])
    index, heights, missing = design_in(fit.model.rates[pair], scene, ())
    sets = np.cumsum(switches) - 1
    kept = ~missing & ~missing[switches][sets]
    if np.count_nonzero(kept) == np.count_nonzero(kept & switches):
        return 1.0
    design = centered_rows(columns, pair, index[:, kept], heights[:, kept])
    coef = np.where(tested, 0.0, columns.given())
    score, information = _score_and_information(design, coef, sets[kept], switches[kept])
    penalty, rest = posterior.penalty.toarray(), ~tested
    pull = score[rest] - (penalty @ coef)[rest]
    # What a whole set shares, such as the intercept, has no information here.
    precision = (information + penalty + 1e-6 * np.eye(len(coef)))[rest][:, rest]
    overlap = information[tested][:, rest]
    slopes = scipy.linalg.cho_solve(scipy.linalg.cho_factor(precision), overlap.T).T
    variances, axes = np.linalg.eigh(information[tested][:, tested] - slopes @ overlap.T)
    if not variances[-1] > 1e-9:
        return 1.0
    scales = variances.clip(0) + _RIDGE * variances.mean()
    statistic = (((score[tested] - slopes @ pull) @ axes) ** 2 / scales).sum()
    return weighted_tail(statistic, variances.clip(0) / scales, np.inf)


def dwell_in_risk_sets(
    fit: Fit, tracks: Tracks, pairs: list[Transition], key: KeyLike
) -> dict[Transition, float]:
    """A p-value for each of these transitions. It is 1 if no switch had another animal at risk."""
    plan, random = plan_cutting([fit.model], tracks, None), as_generator(key)
    frames = [frames_of(recording, plan, tracks.exact_times) for recording in tracks.recordings]
    pool, p_values = NeighborPool(tracks, plan), {}
    for pair in pairs:
        source, target = map(tracks.states.index, pair)
        parts = [_members(n, each, source, target, random) for n, each in enumerate(frames)]
        members = _Members(*map(np.concatenate, zip(*parts, strict=True)))
        me = {
            key: np.concatenate([f.fields[key][p.cell] for f, p in zip(frames, parts, strict=True)])
            for key in plan.reads.own
        }
        me["dwell"] += members.elapsed
        others, present = pool.neighbors(members.recording, members.cell, pool.as_recorded())
        scene = Scene(me, others, present, plan.names)  # pyright: ignore
        p_values[pair] = _p_value(fit, pair, scene, members.switches)
    return p_values
