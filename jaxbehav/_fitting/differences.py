"""Animals that differ by more than a model allows, which looks like memory, company or a fact."""

import numpy as np
import pandas as pd
import scipy

from .._data.facts import is_fact, ranges_of
from .._data.tracks import Tracks
from .._model.animal import Names, parse_memory
from .._model.calls import basis_reads
from .._model.categories import ANIMAL, RECORDING, Random
from .._model.model import Transition
from .._model.term import Basis

_LEVEL = 0.002
# Below this standard deviation of the log rate, the false effects are a few per cent at most.
_SLIGHT = 0.1
# With fewer, an animal's expected count depends too much on its own switches.
_LEAST_SWITCHES_EACH = 3


def misleading_covariates(bases: list[Basis], names: Names) -> list[str]:
    """Those that read the neighbours or the animal's own past."""
    found = {}
    for name, basis in {basis.name: basis for basis in bases}.items():
        reads = basis_reads(basis, names)
        if reads.reach or any(key == "dwell" or parse_memory(key) for key in reads.own):
            found[name] = None
    return list(found)


def _is_set_by(tracks: Tracks, fact: str, grouping: str) -> bool:
    """Whether all the animals of each group share their value of the fact."""
    if grouping == ANIMAL:
        return True
    if grouping != RECORDING and grouping not in tracks.variables:
        return False
    values = np.concatenate([ranges_of(r, fact)[0] for r in tracks.recordings])
    groups = [
        np.full(len(r.animals), number) if grouping == RECORDING else ranges_of(r, grouping)[0]
        for number, r in enumerate(tracks.recordings)
    ]
    return bool((pd.Series(values).groupby(np.concatenate(groups)).nunique() <= 1).all())


def unreplicated_facts(bases: list[Basis], names: Names, tracks: Tracks) -> list[str]:
    """Those of a whole animal, such as a treatment, whose replicates have no `Random` term."""
    groupings = {basis.name for basis in bases if isinstance(basis, Random)}
    found = []
    for name, basis in {b.name: b for b in bases if not isinstance(b, Random)}.items():
        reads = basis_reads(basis, names)
        if reads.reach or not reads.own or not reads.own <= set(tracks.variables):
            continue
        if all(is_fact(tracks, fact) for fact in reads.own) and not any(
            all(_is_set_by(tracks, fact, grouping) for fact in reads.own) for grouping in groupings
        ):
            found.append(name)
    return found


def unexplained_spread(observed: np.ndarray, expected: np.ndarray, tests: int) -> float | None:
    """The standard deviation between animals in the log rate, if it is more than chance."""
    observed, expected = observed[expected > 0], expected[expected > 0]
    count = len(expected)
    if count < 2 or observed.mean() < _LEAST_SWITCHES_EACH:
        return None
    # Pearson's statistic, damped where few switches are expected.
    damped = expected / (expected + 2)
    statistic = ((observed - expected) ** 2 / (expected + 2)).sum()
    mean, variance = damped.sum(), (damped**2 * (2 + 1 / expected)).sum()
    p_value = scipy.stats.gamma.sf(statistic, mean**2 / variance, scale=variance / mean)
    spread = np.sqrt(np.log1p(max(statistic - mean, 0) / (expected * damped).sum()))
    return float(spread) if p_value < _LEVEL / tests and spread > _SLIGHT else None


def differences_note(spreads: dict[Transition, float], misleading: list[str]) -> str:
    (source, target), spread = max(spreads.items(), key=lambda item: item[1])
    names = " or ".join(map(repr, misleading))
    return (
        "The animals differ by more than the model allows, by a standard deviation of "
        f"{spread:.2g} or more in the log rate of {source} → {target}. That can show as an effect "
        f'of {names} where there is none. Add jb.Random("animal") and jb.Random("recording"). For '
        "an effect of the neighbours or of the past, cluster= would not do instead."
    )
