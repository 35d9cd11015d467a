"""Ways to divide a sample among the states, and the model that each suggests."""

from collections.abc import Iterator

import numpy as np
import scipy
from jaxtyping import Float, Int

from ..._data.recording import UNKNOWN
from ..._likelihoods.hidden.terms import distributions_of, parameters_of, with_parameters
from ..._model.emissions import LABELS
from ..._model.links import inverse_link
from ..._model.model import Model, terms_of, with_terms
from ..._model.term import Intercept, Sum
from .order import ordering_variable
from .sample import Sample

Division = Int[np.ndarray, " n"]
Features = Float[np.ndarray, "features n"]
# The chance of a switch from one measurement to the next, in turn for each start.
_RESTLESSNESS = (0.1, 0.04, 0.2)
# The weight of the other labels in a state. Without it, all starts would trust them alike.
_DOUBT = (0.0, 0.1, 0.5, 0.25)
_WINDOW, _LLOYD_STEPS = 5, 12


def _ranks(values: np.ndarray) -> np.ndarray:
    """From 0 to 1, so that no start depends on the units."""
    return (scipy.stats.rankdata(values, nan_policy="omit") - 0.5) / np.sum(~np.isnan(values))


def _smoothed(features: Features) -> Features:
    seen = ~np.isnan(features)
    total, count = (
        scipy.ndimage.uniform_filter1d(own, _WINDOW)
        for own in (np.nan_to_num(features), 1.0 * seen)
    )
    return np.where(seen, total / np.maximum(count, 1e-9), np.nan)


def _cut(values: np.ndarray, shares: np.ndarray) -> Division:
    return np.where(
        np.isnan(values), UNKNOWN, np.searchsorted(np.cumsum(shares)[:-1], _ranks(values))
    )


def _clustered(features: Features, count: int, random: np.random.Generator) -> Division:
    """By k-means, from centres that are drawn far apart."""
    points = np.nan_to_num(features - np.nanmean(features, axis=1, keepdims=True)).T
    points, is_seen = points.astype(np.float32).astype(float), ~np.isnan(features).all(axis=0)
    seen = points[is_seen]
    centers = seen[random.integers(len(seen), size=1)]
    for _ in range(count - 1):
        distance = ((seen[:, None] - centers[None]) ** 2).sum(axis=2).min(axis=1) + 1e-12
        centers = np.vstack([centers, seen[random.choice(len(seen), p=distance / distance.sum())]])
    for _ in range(_LLOYD_STEPS):
        nearest = ((centers**2).sum(axis=1)[None] - 2 * seen @ centers.T).argmin(axis=1)
        members = np.equal.outer(np.arange(count), nearest) + 1e-12
        centers = members @ seen / members.sum(axis=1, keepdims=True)
    division = np.full(len(points), UNKNOWN)
    division[is_seen] = np.argsort(np.argsort(centers[:, 0]))[nearest]  # pyright: ignore
    return division


def _standardized(values: np.ndarray) -> np.ndarray:
    """Without the extremes, which would each take a state."""
    values = np.clip(values, *np.nanquantile(values, [0.005, 0.995]))
    return values / (np.nanstd(values) or 1.0)


def _blind_divisions(sample: Sample, count: int, first: str) -> Iterator[Division]:
    """The states are in the rising order of the variable `first`. There is no end to them."""
    each = [sample.values[name] for name in dict.fromkeys((first, *sample.values))]
    random, equal = np.random.default_rng(0), np.full(count, 1 / count)
    ranks = np.array([_ranks(values) for values in each])
    values = np.array([_standardized(values) for values in each])
    # States may differ in their spread alone.
    with_spreads = np.vstack([ranks, np.abs(2 * ranks - 1)])
    yield _cut(ranks[0], equal)
    yield _clustered(values[:1], count, random)
    while True:
        yield _clustered(_smoothed(with_spreads), count, random)
        yield _cut(_smoothed(ranks)[0], random.dirichlet(np.full(count, 2.0)))
        yield _clustered(values, count, random)
        yield _clustered(_smoothed(values), count, random)


def labels_in(model: Model, sample: Sample) -> Division:
    """The known states, or else the labels that are measurements and have a state's name."""
    if LABELS not in model._measured:
        return sample.known
    levels = model.emissions[LABELS][model.states[0]].levels
    codes = [model.states.index(level) if level in model.states else UNKNOWN for level in levels]
    return np.array([*codes, UNKNOWN])[np.nan_to_num(sample.values[LABELS], nan=-1).astype(int)]


def _matched(division: Division, labels: Division, count: int) -> Division:
    """Renumbered to agree best with the labels, which then overrule it."""
    both, overlap = (division != UNKNOWN) & (labels != UNKNOWN), np.zeros((count, count))
    np.add.at(overlap, (division[both], labels[both]), 1)
    numbers = scipy.optimize.linear_sum_assignment(overlap, maximize=True)[1]
    return np.where(labels != UNKNOWN, labels, np.r_[numbers, UNKNOWN][division])


def divisions(model: Model, sample: Sample) -> Iterator[Division]:
    labels, count = labels_in(model, sample), len(model.states)
    seen = np.unique(labels[labels != UNKNOWN])
    if len(seen) == count:
        yield labels
    for division in _blind_divisions(sample, count, ordering_variable(model)):
        yield _matched(division, labels, count) if len(seen) else division


def _switch_chance(model: Model, sample: Sample, number: int) -> float:
    labels = labels_in(model, sample)
    both = (labels[1:] != UNKNOWN) & (labels[:-1] != UNKNOWN)
    if number == 0 and both.sum() > 20:
        return float(np.clip((labels[1:] != labels[:-1])[both].mean(), 1 / both.sum(), 0.3))
    return _RESTLESSNESS[number % len(_RESTLESSNESS)]


def guessed(model: Model, sample: Sample, division: Division, number: int) -> Model:
    """The model has no covariates. `number` counts the starts."""
    guesses = {}
    for variable, state, law in distributions_of(model):
        values = sample.values[variable]
        seen = ~np.isnan(values)
        # The other rows stand in where a state got none, or only equal values.
        weights = (division[seen] == model.states.index(state)) + 0.5 / seen.sum()
        weights += _DOUBT[number % len(_DOUBT)] * (variable == LABELS)
        guesses[variable, state] = law.guess(values[seen], weights)
    equal = np.array(1 / len(model.states))
    values = {
        place: np.array(guesses[place.variable, place.state][place.name], float)
        if place.variable
        else equal
        for place in parameters_of(model)
    }
    for place, value in values.items():
        # The sample may lack a rare value, such as a step of zero, and a start must still allow it.
        if place.link in ("logit", "odds") and value == 0:
            values[place] = np.array(0.5 / sample.rows)
    exits = max(len(model.transitions) / len(model.states), 1)
    rate = _switch_chance(model, sample, number) / exits / sample.interval
    term = Sum((Intercept(inverse_link(model.link, np.array(rate))),))
    return with_terms(with_parameters(model, values), dict.fromkeys(terms_of(model), term))
