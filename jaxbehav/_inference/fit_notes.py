"""Animals that differ by more than a model allows, which looks like memory, company or a fact.

What a user should be told about a fit.
"""

import numpy as np
import pandas as pd
import scipy

from .._data.facts import is_fact, ranges_of
from .._data.tracks import Tracks
from .._errors import listing
from .._model.animal import Names, parse_memory
from .._model.bases import Linear
from .._model.calls import basis_reads
from .._model.categories import ANIMAL, RECORDING, Factor, Random
from .._model.model import Model, Transition, owner_of
from .._model.term import Basis
from .._notes import Kind, Note
from .._regression.columns import Columns
from .._regression.estimate import Estimate
from .._regression.poisson import typical_exit_chance
from .._regression.posterior import LEAST_FREEDOM
from .._regression.term_tests import term_test
from .._rows.binding import Bound
from .._rows.dataset import Dataset
from .._rows.totals import SHORT, Totals

# The chance of a switch within one frame at which the frame likelihood is off by about a tenth.
_COARSE = 0.2
_MOST_LEVELS_LOOKED_AT = 100
# Rates that vary from bout to bout make the first frame somewhat riskier too.
_FLICKER = 1.5


def unseen_transitions(model: Model, totals: Totals, names: Names) -> list[str]:
    seen = {
        owner_of(model, pair)[0] for pair in totals.transitions(names) if pair in model.transitions
    }
    notes = []
    for source, target in model.transitions:
        if owner_of(model, (source, target))[0] not in seen:
            exposure = totals.exposure[names.states.index(source)]
            result = "only an upper bound" if exposure else "no estimate"
            notes.append(
                f"{source} → {target} never occurs, in an exposure of {exposure:.6g}. "
                f"Its rate has {result}."
            )
    return notes


def likely_missed_bouts(data: Dataset) -> list[str]:
    """Transitions that are no more common than two switches within one frame would make them."""
    states, totals = data.names.states, data.totals
    counts = np.zeros((len(states),) * 2)
    for pair, count in totals.switches.items():
        counts[pair] = count
    chance = counts / np.maximum([data.count(state) for state in states], 1)[:, None]
    expected = counts @ chance / 2
    # The mean rates understate it, as switches crowd where the rates are high.
    plausible = (counts > 0) & (scipy.special.pdtrc(counts - 1, 1.5 * expected) > 0.02)
    if data.tracks.exact_times or not plausible.any():
        return []
    pairs = ", ".join(f"{states[a]} → {states[b]}" for a, b in np.argwhere(plausible)[:12])
    return [
        f"{pairs}: seen about as often as a short bout between two frames would explain. If these "
        'cannot happen directly, name the others in transitions=, with likelihood="gaps".'
    ]


def flicker(totals: Totals, names: Names) -> list[str]:
    """Bouts that end after one frame far more often than after any of the next few."""
    flickering, single = [], 0
    for code, state in enumerate(names.states):
        ended = np.array([totals.short_bouts[code, length] for length in range(1, SHORT + 2)])
        at_risk = ended[::-1].cumsum()[::-1]
        first, later = ended[0], ended[1:-1].sum()
        # The first frame's share of these ends, if its rate were _FLICKER times the later one.
        share = _FLICKER * at_risk[0] / max(_FLICKER * at_risk[0] + at_risk[1:-1].sum(), 1)
        # The binomial chance of so many. Importing scipy.stats would slow every first fit.
        is_clear = first > 0 and scipy.special.betainc(first, later + 1, share) < 0.001
        flickering += [state] * bool(is_clear and first > 0.05 * at_risk[0])
        single += first
    if not flickering:
        return []
    return [
        f"The labels flicker: {single / totals.short_bouts.total():.0%} of the bouts last one "
        f"frame, far more in {listing(flickering)} than the longer ones lead to expect. If single "
        "frames were mislabelled, the rates are too high, and dwell seems to matter. Remove such "
        "bouts with tracks.label(lambda rows: rows.state, min_duration=...), of about three "
        "frames. "
        'Or have the errors inferred, with emissions={"state": jb.distributions.Categorical()}.'
    ]


def unreplicated(columns: Columns, result: Estimate) -> list[str]:
    """Terms that a random term leaves no replicate for, such as one cage for each treatment."""
    if not result.posterior.random_terms:
        return []
    lone = [
        f"{slot.part!r} has only one level here, so the data cannot tell it from the intercept, "
        "and the intervals of the rates are infinite. Leave it out, to speak of these alone."
        for slot in columns.slots
        if isinstance(slot.part, Random) and slot.part.size == 1
    ]
    return lone + [
        Note(
            f"The design cannot tell {slot.part!r} from the chance differences of the Random "
            "terms, as when each treatment has a single cage. Its intervals are infinite. It needs "
            "replicates.",
            Kind.UNIDENTIFIED,
        )
        for slot in columns.slots
        if isinstance(slot.part, Factor | Linear)
        and slot.part.size <= _MOST_LEVELS_LOOKED_AT
        and term_test(result.posterior, slot, result.coef).freedom < LEAST_FREEDOM
    ]


def beyond_edges(bound: Bound) -> list[str]:
    shares: dict[str, float] = {}
    for owner, samples in bound.samples.items():
        for basis in bound.model.rates[owner].bases:
            if basis.limits is not None:
                quantiles = samples[basis.key].quantiles[1:-1]
                outside = ((quantiles < basis.limits[0]) | (quantiles > basis.limits[1])).mean()
                shares[basis.name] = max(shares.get(basis.name, 0.0), float(outside))
    return [
        f"{name!r} is beyond the range of its term for up to {share:.0%} of the time in a state. "
        "That time counts towards the end tiles, or the curve's value at its end."
        for name, share in shares.items()
        if share >= 0.01
    ]


def coarse_frames(model: Model, data: Dataset) -> list[str]:
    """Warn if, where animals switch, the fitted exit rate is high for the length of a frame."""
    if data.tracks.exact_times:
        return []
    sources = dict.fromkeys(source for source, _ in model.transitions)
    chances = {source: typical_exit_chance(model, source, data) for source in sources}
    worst = max(chances, key=lambda source: chances[source], default=None)
    if worst is None or chances[worst] < _COARSE:
        return []
    reads = data.plan.reads.all
    remedy = 'likelihood="gaps" allows for that, unless your labels could never show a short bout.'
    if "dwell" in reads or any(map(parse_memory, reads)):
        remedy = "Only a faster camera can mend that for a model that reads the animal's past."
    return [
        f"The frames are coarse for these rates: when {worst!r} ends, its exit rate times the "
        f"frame spacing is typically {chances[worst]:.2g}. That widens intervals, and makes a "
        "Random term's sd too small. Switches can also be missed between frames, which biases "
        f"the rates. {remedy}"
    ]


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
