"""The notes of a fit: what a user should be told about the data and the estimate.

Each function looks for one fault, and returns its notes. The last few look for overdispersion:
animals that differ by more than the model allows, which can pass for an effect of their past, of
their neighbours, or of a fact such as a treatment.
"""

import functools
import itertools
from collections.abc import Iterator

import jax.numpy as jnp
import numpy as np
import pandas as pd
import scipy

from .._data.facts import is_fact, ranges_of
from .._data.tracks import Tracks
from .._devices import accumulated, kernel_with, padded, send
from .._errors import listing
from .._model.animal import Names, parse_memory
from .._model.bases import Hats, Linear
from .._model.calls import basis_reads
from .._model.categories import ANIMAL, RECORDING, Factor, Random
from .._model.model import Model, Transition, owner_of
from .._model.term import Basis, flat_coef
from .._notes import Kind, Note
from .._regression.columns import Columns
from .._regression.estimate import Estimate
from .._regression.poisson import MemberCoef, expected_and_slope
from .._regression.posterior import LEAST_DOF
from .._regression.sparse_design import Block, Design
from .._regression.term_tests import term_test
from .._rows.binding import BINS, Bound, CovariateRows, Histogram, with_values
from .._rows.dataset import Chunk, Dataset
from .._rows.totals import SHORT, Totals

# The exits expected in one frame at which the frame likelihood is off by about a tenth.
_COARSE = 0.2
# The first chunks that hold a switch are enough to tell, by a histogram that ends at _MOST_EXITS.
_SWITCHES_LOOKED_AT, _CHUNKS_LOOKED_AT = 4096, 16
_MOST_EXITS = 32.0
_MOST_LEVELS_LOOKED_AT = 100
# Rates that vary from bout to bout make the first frame somewhat riskier too.
_FLICKER = 1.5

# The level of the test for animals that differ, over all the transitions together.
_LEVEL = 0.002
# Below this standard deviation of the log rate, the false effects are a few per cent at most.
_SLIGHT = 0.1
# With fewer, an animal's expected count depends too much on its own switches.
_LEAST_SWITCHES_EACH = 3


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
    """Warn of transitions that are no more common than two switches in a frame would make them."""
    states, totals = data.names.states, data.totals
    counts = np.zeros((len(states),) * 2)
    for pair, count in totals.switches.items():
        counts[pair] = count
    probability = counts / np.maximum([data.count(state) for state in states], 1)[:, None]
    expected = counts @ probability / 2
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
    """Warn if bouts end after one frame far more often than after any of the next few."""
    flickering, single = [], 0
    for code, state in enumerate(names.states):
        ended = np.array([totals.short_bouts[code, length] for length in range(1, SHORT + 2)])
        at_risk = ended[::-1].cumsum()[::-1]
        first, later = ended[0], ended[1:-1].sum()
        # The first frame's share of these ends, if its rate were _FLICKER times the later one.
        share = _FLICKER * at_risk[0] / max(_FLICKER * at_risk[0] + at_risk[1:-1].sum(), 1)
        # This is the binomial tail. Importing scipy.stats would slow every first fit.
        is_clear = first > 0 and scipy.special.betainc(first, later + 1, share) < 0.001
        if is_clear and first > 0.05 * at_risk[0]:
            flickering.append(state)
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
    """Warn of terms that a random term leaves no replicate for, as with one cage a treatment."""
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
        and term_test(result.posterior, slot, result.coef).dof < LEAST_DOF
    ]


def beyond_edges(bound: Bound) -> list[str]:
    shares: dict[str, float] = {}
    for owner, samples in bound.samples.items():
        for basis in bound.model.rates[owner].bases:
            # Hats end within the data on purpose.
            if basis.limits is not None and not isinstance(basis, Hats):
                quantiles = samples[basis.key].quantiles[1:-1]
                outside = ((quantiles < basis.limits[0]) | (quantiles > basis.limits[1])).mean()
                shares[basis.name] = max(shares.get(basis.name, 0.0), float(outside))
    return [
        f"{name!r} is beyond the range of its term for up to {share:.0%} of the time in a state. "
        "That time counts towards the end tiles, or the curve's value at its end."
        for name, share in shares.items()
        if share >= 0.01
    ]


class _Exit:
    """One way out of a state."""

    def __init__(self, model: Model, pair: Transition, data: Dataset) -> None:
        owner, _ = owner_of(model, pair)
        coef = flat_coef(model.rates[owner])
        self.pair, self.design = pair, Design(model, owner, data, 0 * coef)
        self.members = MemberCoef(send(padded(coef[:, None])), None)

    def seen_in(self, chunk: Chunk) -> tuple[MemberCoef, Block]:
        part = self.design.term_part(chunk._replace(tag=None))
        return self.members, self.design.block(self.pair, part)


@kernel_with(static=(0,))
def _add_expected_exits(
    link: str, histogram: Histogram, exits: list[tuple[MemberCoef, Block]]
) -> Histogram:
    """Add each row's expected exits, weighted by those seen."""
    expected = sum(expected_and_slope(link, members, block)[0][:, 0] for members, block in exits)
    seen = jnp.stack([block.switches for _, block in exits]).sum(axis=0)
    axis = jnp.array([1.0, 0.0, BINS / _MOST_EXITS])
    return with_values(histogram, axis, CovariateRows(jnp.asarray(expected), seen > 0, seen))


def _first_with_switches(data: Dataset, source: str) -> Iterator[Chunk]:
    """Yield chunks of one shape, so that they compile one kernel."""
    records, seen = data.entries(source), 0
    places = next((record.places for record in records if len(record.switched)), None)
    pairs = zip(records, data.chunks(source), strict=True)
    suitable = (pair for pair in pairs if len(pair[0].switched) and pair[0].places == places)
    for record, chunk in itertools.islice(suitable, _CHUNKS_LOOKED_AT):
        yield chunk
        if (seen := seen + len(record.switched)) >= _SWITCHES_LOOKED_AT:
            return


def _typical_exits_per_frame(model: Model, source: str, data: Dataset) -> float:
    """Return the median over switches of the exit rate times the frame's length, or else 0."""
    exits = [_Exit(model, pair, data) for pair in model.transitions if pair[0] == source]
    chunks = ([way.seen_in(chunk) for way in exits] for chunk in _first_with_switches(data, source))
    add = functools.partial(_add_expected_exits, model.link)
    histogram = accumulated(add, Histogram.empty(), chunks).pooled(data.processes)
    return float(histogram.quantiles(np.array(0.5))) if histogram.weight.any() else 0.0


def coarse_frames(model: Model, data: Dataset) -> list[str]:
    """Warn if, where animals switch, the fitted exit rate is high for the length of a frame."""
    if data.tracks.exact_times:
        return []
    sources = dict.fromkeys(source for source, _ in model.transitions)
    exits = {source: _typical_exits_per_frame(model, source, data) for source in sources}
    worst = max(exits, key=lambda source: exits[source], default=None)
    if worst is None or exits[worst] < _COARSE:
        return []
    reads = data.plan.reads.all
    remedy = 'likelihood="gaps" allows for that, unless your labels could never show a short bout.'
    if "dwell" in reads or any(map(parse_memory, reads)):
        remedy = "Only a faster camera can mend that for a model that reads the animal's past."
    return [
        f"The frames are coarse for these rates: when {worst!r} ends, its exit rate times the "
        f"frame spacing is typically {exits[worst]:.2g}. That widens intervals, and makes a "
        "Random term's sd too small. Switches can also be missed between frames, which biases "
        f"the rates. {remedy}"
    ]


def misleading_covariates(bases: list[Basis], names: Names) -> list[str]:
    """Name the covariates that read the neighbours or the focal animal's past."""
    misleading = []
    for name, basis in {basis.name: basis for basis in bases}.items():
        reads = basis_reads(basis, names)
        if reads.reach or any(key == "dwell" or parse_memory(key) for key in reads.own):
            misleading.append(name)
    return misleading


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
    """Name the facts of a whole animal, such as a treatment, whose replicates have no `Random`."""
    groupings = {basis.name for basis in bases if isinstance(basis, Random)}
    facts = []
    for name, basis in {b.name: b for b in bases if not isinstance(b, Random)}.items():
        reads = basis_reads(basis, names)
        if reads.reach or not reads.own or not reads.own <= set(tracks.variables):
            continue
        if all(is_fact(tracks, fact) for fact in reads.own) and not any(
            all(_is_set_by(tracks, fact, grouping) for fact in reads.own) for grouping in groupings
        ):
            facts.append(name)
    return facts


def unexplained_sd(observed: np.ndarray, expected: np.ndarray, tests: int) -> float | None:
    """Return the standard deviation between animals in the log rate, if it is significant."""
    observed, expected = observed[expected > 0], expected[expected > 0]
    count = len(expected)
    if count < 2 or observed.mean() < _LEAST_SWITCHES_EACH:
        return None
    # Pearson's statistic, damped where few switches are expected.
    damped = expected / (expected + 2)
    statistic = ((observed - expected) ** 2 / (expected + 2)).sum()
    mean, variance = damped.sum(), (damped**2 * (2 + 1 / expected)).sum()
    p_value = scipy.stats.gamma.sf(statistic, mean**2 / variance, scale=variance / mean)
    sd = np.sqrt(np.log1p(max(statistic - mean, 0) / (expected * damped).sum()))
    return float(sd) if p_value < _LEVEL / tests and sd > _SLIGHT else None


def differences_note(sds: dict[Transition, float], misleading: list[str]) -> str:
    (source, target), sd = max(sds.items(), key=lambda item: item[1])
    names = " or ".join(map(repr, misleading))
    return (
        "The animals differ by more than the model allows, by a standard deviation of "
        f"{sd:.2g} or more in the log rate of {source} → {target}. That can show as an effect "
        f'of {names} where there is none. Add jb.Random("animal") and jb.Random("recording"). For '
        "an effect of the neighbours or of the past, cluster= would not do instead."
    )
