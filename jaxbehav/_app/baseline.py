"""What every model of the report allows for, so that no variable takes the credit for it."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from .._data.tracks import Tracks
from .._model import bases
from .._model.bases import Spline, Tiles
from .._model.categories import Random
from .._model.covariate import Covariate, Variable
from .._model.term import Basis, Term, evolve
from .lag import Lag
from .replicates import Replicates

DEAD_TIME = "dead time"
_KNOTS = 7
# A drift has a step for about this many switches, within limits on its steps and its columns.
_SWITCHES_A_STEP, _MOST_STEPS, _MOST_COLUMNS = 30, 10, 200


class Baseline(NamedTuple):
    """`chance` has the random effects, and `drift` their changes over time."""

    chance: list[Term]
    trend: Spline
    drift: list[Term]


def from_zero(tracks: Tracks) -> Tracks:
    """Each recording on a clock that starts with it, so that they can share a trend."""
    return tracks._map(lambda recording: recording.replace(time=recording.time - recording.time[0]))


def _trend(duration: float) -> Spline:
    """Its knots are closest at the start, where animals settle in."""
    knots = duration * np.linspace(0, 1, _KNOTS) ** 1.7
    return evolve(Spline("time", _KNOTS + 2), knots=knots, pieces=bases.pieces(knots, False))


def _drift(term: Random, count: int, switches: int, duration: float) -> list[Term]:
    steps = min(max(switches // (count * _SWITCHES_A_STEP), 3), _MOST_STEPS, _MOST_COLUMNS // count)
    return [term * Tiles("time", steps, range=(0, duration))] if steps > 1 else []


def baseline_of(replicates: Replicates, switches: int, time_is_tested: bool) -> Baseline:
    """If the trend is itself the question, one or two drifts would only be its doubles."""
    tracks, animals = replicates.tracks, len(replicates.members)
    duration = max(recording.time[-1] for recording in tracks.recordings)
    recordings = replicates.members["recording"].nunique()
    least, drift = 3 if time_is_tested else 1, []
    if recordings >= least:
        drift += _drift(Random("recording"), recordings, switches, duration)
    if animals > recordings and animals >= least:
        drift += _drift(Random("animal"), animals, switches, duration)
    return Baseline([unit.term for unit in replicates.units], _trend(duration), drift)


def responses(terms: Iterable[Basis]) -> list[Term]:
    """Each recording's own response to these variables, which its animals may share."""
    steps = (term if term.is_discrete else Tiles(term.covariate, 3) for term in terms)
    return [Random("recording") * step for step in steps]


def _dead_time(durations: Any, exact_times: bool) -> float:
    """The first moments of a bout, if no bout could be seen to end in them. Otherwise 0."""
    lengths = np.unique((durations / durations.mean()).round(6)) * durations.mean()
    if len(lengths) < 2:
        return 0.0
    # In camera frames, a switch counts at the frame before it shows.
    edge = lengths[0] - (lengths[1] - lengths[0]) * (0.5 if exact_times else 1.5)
    # A shorter one moves the mean bout by under a tenth of its standard error.
    return edge if edge > 0.1 * durations.mean() / np.sqrt(len(durations)) else 0.0


def dead_times(tracks: Tracks, lag: Lag | None) -> dict[str, Tiles]:
    """By state, a term for the first moments of a bout, which would pass for an effect of dwell.

    Rounded times and a least length leave no bout so short, and a lag that varies leaves too few.
    """
    blurred = np.array([]) if lag is None else (lag.longest - lag.usual) / np.array([8, 4, 2])
    bouts: Any = tracks.bouts().query("complete")
    terms = {}
    for state, durations in bouts.groupby("state")["duration"]:
        dead = _dead_time(durations, tracks.exact_times)
        edges = np.unique([0, dead, *blurred[blurred > dead], np.inf])
        if len(edges) > 2:
            terms[state] = Tiles(Covariate(DEAD_TIME, Variable("dwell")), edges)
    return terms
