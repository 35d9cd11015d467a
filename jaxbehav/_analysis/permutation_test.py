"""The permutation test: do real neighbours predict better than ones that can have had no effect?"""

import numpy as np

from .._data.tracks import Tracks
from .._evaluation.interaction import InteractionTest, PermutationTest
from .._keys import KeyLike, as_generator
from .._machine import computing
from .._model.model import Model

SURROGATES = 199
# Animals are shifted within stretches of about this many of their switches.
_SWITCHES_A_STRETCH, _MOST_STRETCHES = 20, 12
_TAIL = 20


def rank_p_value(statistics: np.ndarray) -> float:
    """The p-value of the first among the rest, whose upper tail goes on exponentially."""
    real, made = statistics[0], np.sort(statistics[1:])
    p_value = (1 + np.count_nonzero(made >= real * (1 - 1e-9))) / len(statistics)
    base = made[-_TAIL - 1]
    scale = made[-_TAIL:].mean() - base
    if real <= made[-1] or not scale > 0:
        return p_value
    return min(p_value, _TAIL / len(made) * float(np.exp((base - real) / scale)))


def permutation_tests(
    model: Model, tracks: Tracks, promising: bool, key: KeyLike
) -> tuple[InteractionTest, dict[str, float]]:
    """The test against shifts, and a p-value for each term of the neighbours, given the others.

    Shifts within stretches keep any slow change that a group shares. If a claim is `promising`,
    neighbours from other recordings are tried too, which keep whatever happens at fixed times.
    """
    random = as_generator(key)
    each = len(tracks.events()) / sum(len(recording.animals) for recording in tracks.recordings)
    stretches = int(np.clip(each // _SWITCHES_A_STRETCH, 1, _MOST_STRETCHES))
    with computing():
        trial = PermutationTest(model, tracks, None, select=False)
        tests = [trial.against(lambda: trial.pool.shifted(random, stretches), SURROGATES)]
        if promising and trial.pool.mixes_well():
            tests.append(trial.against(lambda: trial.pool.mixed(random), SURROGATES))
    p_values = {
        name: max(rank_p_value(statistics.by_term[name]) for statistics in tests)
        for name in tests[0].by_term
    }
    return tests[0].result("shifts", ()), p_values
