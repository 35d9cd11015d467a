"""Burst-and-coast swimmers, whose states are inferred through their laws of motion."""

import dataclasses
from collections.abc import Sequence

import numpy as np
import scipy

from .. import covariates, laws
from .._data.arenas import Arena
from .._data.recording import Recording
from .._data.tracks import Tracks
from .._errors import quietly
from .._inference.kalman import method
from .._inference.kalman.em import with_constant_terms
from .._inference.kalman.method import SHORT_BOUT, frames_a_bout
from .._inference.kalman.sweeps import Sweep
from .._inference.result import Fit
from .._machine import computing
from .._model.bases import Linear, Spline
from .._model.covariate import PairCovariate
from .._model.draws import Draws
from .._model.entry_terms import draws_of
from .._model.model import Model, Shared, terms_of
from .._model.term import Intercept, Term, evolve
from ..distributions import Distribution, Normal
from .candidate import Candidate
from .study import Study

TRANSITIONS = (("passive", "left"), ("passive", "right"), ("left", "passive"), ("right", "passive"))
# Of frames times animals. With more, the fit would take over half an hour.
MOST_CELLS = 150_000
# Public recordings of fish have 0.6 to 1.8. Those of mice, insects and bacteria have under 0.15.
_LEAST_SKEW = 0.35
# The covariates that change sign in a mirror.
_SIDED = {"wall_distance", "wall_bearing", "bearing", "relative_heading"}
_SIDED |= {"neighbor_left", "neighbor_speed_left"}
OF_BURSTS = (
    "The findings are of when a burst starts and ends, and to which side. How far it turns and how "
    "hard it pushes may depend on the wall or the neighbour too, even where no effect was found. "
    "Those curves were fitted for the closed loop, and were not tested."
)
LABELING = (
    "They were inferred from the positions through laws of motion, which were fitted too: a glide "
    "that slows by friction is passive, and a kick with a thrust and a turn of its own is a burst, "
    "left or right."
)


def bursts_and_coasts(tracks: Tracks) -> bool:
    """Whether the speed rises more steeply than it falls, as kicks and glides make it."""
    changes = [np.diff(r.variables["speed"], axis=0).ravel() for r in tracks.recordings]
    change = np.concatenate(changes)
    change = change[np.isfinite(change)]
    limit = np.quantile(np.abs(change), 0.99) if change.size else 0.0
    return bool(limit > 0 and scipy.stats.skew(change.clip(-limit, limit)) > _LEAST_SKEW)


def _mirrored(draws: dict[str, Distribution]) -> dict:
    """A burst to the right is one to the left in a mirror, so the two differ only in their side."""
    bases = Draws("left", draws).bases
    sided = sorted({basis.name for basis in bases} & _SIDED)
    return {"left": draws, "right": Shared("left", mirror=["burst_turn", *sided])}


def _plain_model(study: Study) -> Model:
    draws = _mirrored({"burst_turn": Normal(mean=0.5), "burst_k0": Normal()})
    motion = laws.burst_and_coast(k0=None)
    rates = dict.fromkeys(TRANSITIONS, Intercept())
    return Model(rates, motion=motion, on_entry=draws, arena=study.arena)


def _with_motion_of(tracks: Tracks, moving: Tracks, labeled: Tracks) -> Tracks:
    """The tracks with the speed, heading and probabilities of `moving`, and their own positions."""
    probabilities = [f"p_{state}" for state in moving.states if f"p_{state}" in moving.variables]

    def joined(seen: Recording, inferred: Recording, states: Recording) -> Recording:
        added = {name: inferred.variables[name] for name in ("speed", "heading", *probabilities)}
        return seen.replace(state=states.state, variables={**seen.variables, **added})

    return tracks.replace(
        recordings=tuple(map(joined, tracks.recordings, moving.recordings, labeled.recordings)),
        states=moving.states,
        variables=tuple(dict.fromkeys((*tracks.variables, *probabilities))),
        exact_times=False,
    )


def as_swimming(sweep: Sweep, tracks: Tracks) -> tuple[Tracks, Tracks]:
    """The tracks with their states, and a smoothed speed and heading; then with filtered ones."""
    filtered, smoothed = method.as_it_was_known(sweep, tracks), method.labeled_by(sweep, tracks)
    return _with_motion_of(tracks, smoothed, filtered), _with_motion_of(tracks, filtered, filtered)


def with_states(study: Study) -> Study:
    """Infer the states by a model with constant rates, which knows nothing of the neighbours."""
    with computing(), quietly():
        sweep = with_constant_terms(_plain_model(study), study.tracks)
        tracks, causal = as_swimming(sweep, study.tracks)
    return dataclasses.replace(
        study, tracks=tracks, causal=causal, labeling=LABELING, swimmer=sweep.model
    )


def _of_nearest(pair: PairCovariate) -> Term:
    return Linear(covariates.nearest(pair, name=pair.name))


def neighbors_place() -> list[Term]:
    """How far ahead the neighbour is, and how far to the left.

    Straight lines in these go on pulling at distances that the data hardly have.
    """
    return [_of_nearest(covariates.neighbor_offset(way)) for way in ("ahead", "left")]


def _of_bursts(
    variables: Sequence[Candidate], arena: Arena | None
) -> tuple[list[Term], list[Term]]:
    """The terms of a burst's turn, and those of its thrust."""
    tested: dict[str, Term] = {variable.name: variable.term for variable in variables}
    steering = [
        tested[name] for name in ("wall_distance", "bearing", "relative_heading") if name in tested
    ]
    driving = [
        tested[name] for name in ("speed", "neighbor_speed", "neighbor_distance") if name in tested
    ]
    if arena is not None and "wall_distance" in tested:
        steering.append(Spline(covariates.wall_bearing(arena), 6, period=2 * np.pi))
    if "bearing" in tested:
        ahead, left = neighbors_place()
        steering += [left, _of_nearest(covariates.neighbor_velocity("left"))]
        driving.append(ahead)
    return steering, driving


def with_laws(rates: Model, swimmer: Model, variables: Sequence[Candidate]) -> Model:
    """These rates with the swimmer's laws to start from, and with bursts that follow the scene."""
    steering, driving = _of_bursts(variables, swimmer.arena)

    plain, draws = draws_of(swimmer)["left"], {}
    for name, terms in (("burst_turn", steering), ("burst_k0", driving)):
        level = Intercept(plain[name].mean)  # pyright: ignore
        draws[name] = evolve(plain[name], mean=sum(terms, level)) if terms else plain[name]
    model = evolve(swimmer, rates=terms_of(rates))
    return model.with_motion(swimmer.motion, on_entry=_mirrored(draws))


def brief_bursts(fit: Fit) -> tuple[list[str], list[str]]:
    """The kinds of burst that end too soon for a claim on what ends them, and a note on that.

    They are mirror images, so what is too short for one side is so for both.
    """
    step, ends = fit.model._interval, fit.counts().query("term == 'intercept'")
    bursts = ends.query("source != 'passive'")[["source", "switches", "exposure"]].to_numpy()
    frames = [frames_a_bout(fit.model, side, time / max(n, 1) / step) for side, n, time in bursts]
    if min(frames) >= SHORT_BOUT:
        return [], []
    return list(bursts[:, 0]), [
        f"No claim is made of what ends a burst: on average it lasts under {SHORT_BOUT:g} frames, "
        "and is hard to tell from a slip of the tracker. Film faster."
    ]


def note_on_rest(tracks: Tracks, swimmer: Model) -> list[str]:
    """The report's ratios set the 10th percentile of the speed against the 90th."""
    noise, speeds = swimmer.noise, [r.variables["speed"].ravel() for r in tracks.recordings]
    assert noise is not None
    stride = np.nanquantile(np.concatenate(speeds), 0.1) * (swimmer._interval or 0.0)
    if not stride < np.hypot(noise.tracking["x"], noise.lengthwise):
        return []
    return [
        "These animals often rest, and a path does not show to which side a resting one sets off. "
        "So an effect can seem to differ between left and right when it does not, above all that "
        "of speed. Read the two sides together."
    ]
