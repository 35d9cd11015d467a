"""First guesses for a hidden Markov model.

One pass over the measurements keeps a sample of them. Its rows are assigned to the states in many
ways, by labels, quantiles and k-means, and each assignment suggests a model.
"""

import heapq
import itertools
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
import scipy
from jaxtyping import Float, Int

from ..._data.displacements import LAGS
from ..._data.recording import UNKNOWN
from ..._errors import InputError
from ..._keys import evenly_spread
from ..._model.bases import Linear
from ..._model.design import inverse_link
from ..._model.distribution import LABELS, to_link
from ..._model.model import Model, Shared, terms_of, with_terms
from ..._model.term import Intercept, Sum, Term, evolve
from ..._processes import Processes
from ..._rows.chunks import in_chunks, joined, taken
from ..._rows.rows import Cutting
from ...distributions import VonMises
from .autoregressive import parts_moved
from .coordinates import ParameterScales
from .parameters import distributions_of, parameters_of, with_parameters
from .series import FORGOTTEN, Series, lags_of, series_of

_RUN, _RUNS_A_STATE, _MOST_STATES_COUNTED = 128, 32, 4
_LAGS_A_RECORDING = 10_000
# Any more switches between two measurements would leave the same trace in the data.
_MOST_SWITCHES = 10.0
Assignment = Int[np.ndarray, " n"]
Features = Float[np.ndarray, "features n"]
# The probability of a switch from one measurement to the next, in turn for each start.
_SWITCH_PROBABILITIES = (0.1, 0.04, 0.2)
# The weight of the other labels in a state. Without it, all starts would trust them alike.
_MISLABELING = (0.0, 0.1, 0.5, 0.25)
_WINDOW, _LLOYD_STEPS = 5, 12


def without_covariates(model: Model) -> Model:
    """Cut each term down to its intercept. A parameter that had a term has no value."""
    rates = {o: Sum((Intercept(term.parts[0].coef),)) for o, term in terms_of(model).items()}
    rates |= {p: Shared(r.transition) for p, r in model.rates.items() if isinstance(r, Shared)}
    blank = {place: None for place, v in parameters_of(model).items() if isinstance(v, Term)}
    return with_parameters(with_terms(model, rates), blank)


def ordering_variable(model: Model) -> str:
    """Take the first variable, unless that is an angle, whose means have no order."""
    is_angle = {
        v: isinstance(each[model.states[0]], VonMises) for v, each in model.emissions.items()
    }
    return min(model._measured, key=is_angle.__getitem__)


class Excerpt(NamedTuple):
    """`series` is this process's. All else is the same in every process."""

    series: Series | None
    values: dict[str, np.ndarray]
    known: np.ndarray
    # By variable, how many of all the values are exactly zero.
    zeros: dict[str, int]
    rows: int
    interval: float


def _priority(number: int, run: Series) -> float:
    """The highest are spread evenly over the data. A run with nothing in it comes last."""
    is_empty = not _has_labels(run) and all(np.isnan(v).all() for v in run.values.values())
    return -float(evenly_spread(number)) - is_empty


def _has_labels(run: Series) -> bool:
    return bool((np.asarray(run.known) != UNKNOWN).any())


def _joined_runs(runs: list[tuple[int, Series]]) -> Series:
    """Where a run was left out, the state is forgotten."""
    series, numbers = joined([run for _, run in runs]), [number for number, _ in runs]
    ends = np.cumsum([len(run.fate) for _, run in runs])[:-1][np.diff(numbers) > 1] - 1
    fate, exposure = np.array(series.fate), np.array(series.exposure)
    fate[ends], exposure[ends] = FORGOTTEN, 0.0
    return evolve(series, fate=fate, exposure=exposure)


def _sampled_runs(blocks: Iterator[Series], count: int) -> Series | None:
    """Up to half of the runs are kept for their labels, however rare those are."""
    of_all, labeled = [], []
    for number, (run, used) in enumerate(in_chunks(blocks, _RUN)):
        priority = _priority(number, run)
        for heap, room in ((of_all, count), (labeled, count // 2 if _has_labels(run) else 0)):
            if room and (len(heap) < room or priority > heap[0][0]):
                # The copy lets go of the block that the run is a view of.
                entry = priority, number, taken(run, np.arange(used))
                (heapq.heappush if len(heap) < room else heapq.heapreplace)(heap, entry)
    runs = {number: run for _, number, run in (*labeled, *sorted(of_all, reverse=True))}
    return _joined_runs(sorted(list(runs.items())[:count])) if runs else None


def _interval(model: Model, cutting: Cutting) -> float:
    each = (lags_of(model, recording) for recording in cutting.tracks.recordings)
    lags = np.concatenate([some[:: 1 + len(some) // _LAGS_A_RECORDING] for some in each])
    lags = cutting.processes.joined(lags)
    if not len(lags):
        raise InputError(
            f"No animal has two rows with a value of {' and '.join(map(repr, model._measured))}, "
            "so there are no switches to fit."
        )
    return float(np.median(lags))


def _pooled(
    series: Series | None, variables: Iterable[str], processes: Processes
) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """Join the values and the labels of all the processes."""
    here = {v: np.asarray(series.values[v]) if series else np.empty(0) for v in variables}
    known = np.asarray(series.known) if series else np.empty(0, np.int8)
    return {v: processes.joined(values) for v, values in here.items()}, processes.joined(known)


def without_groups(sample: Excerpt, is_hidden: np.ndarray, processes: Processes) -> Excerpt:
    """Blank the measurements and the labels of the groups that are hidden."""
    if series := sample.series:
        hidden = is_hidden[series.tag]
        values = {name: np.where(hidden, np.nan, v) for name, v in series.values.items()}
        series = evolve(series, values=values, known=np.where(hidden, UNKNOWN, series.known))
    values, known = _pooled(series, sample.values, processes)
    return sample._replace(series=series, values=values, known=known)


def sample_of(model: Model, cutting: Cutting) -> Excerpt:
    """The model has no covariates. If the rows are few, the sample has them all."""
    counts, processes = np.zeros((2, len(model._measured)), int), cutting.processes

    def counted(series: Series) -> Series:
        values = np.array([series.values[variable] for variable in model._measured])
        counts[...] += (values == 0).sum(axis=1), (~np.isnan(values)).sum(axis=1)
        return series

    runs = _RUNS_A_STATE * int(np.clip(len(model.states), 2, _MOST_STATES_COUNTED))
    series = _sampled_runs(map(counted, series_of(model, cutting)), runs)
    zeros, rows = processes.total(counts)
    for variable in itertools.compress(model._measured, rows == 0):
        raise InputError(f"{variable!r} is missing in every row, so it cannot be in emissions.")
    for variable in itertools.compress(model._measured, zeros == rows):
        raise InputError(f"{variable!r} is 0 in every row, so it cannot tell states apart.")
    return Excerpt(
        series,
        *_pooled(series, model._measured, processes),
        dict(zip(model._measured, zeros.tolist(), strict=True)),
        int(rows.max()),
        _interval(model, cutting),
    )


def scales_of(model: Model, sample: Excerpt) -> ParameterScales:
    fastest = float(inverse_link(model.link, np.array(_MOST_SWITCHES / sample.interval)))
    units, limits, by_kind = {}, dict.fromkeys(model.transitions, (-np.inf, fastest)), {}
    for place in parameters_of(model):
        if place.variable is None:
            continue
        distribution = model.emissions[place.variable][place.state]
        values = sample.values[place.variable]
        if (key := (type(distribution), place.variable)) not in by_kind:
            values = values[~np.isnan(values)]
            by_kind[key] = distribution._unit(values), distribution._limits(values)
        unit, bounds = by_kind[key]
        units[place.owner] = unit if place.link == "identity" else 1.0
        if place.name in bounds:
            limits[place.owner] = tuple(to_link(place.link, np.array(bounds[place.name])))
    return ParameterScales(units, limits, sample.rows)


def _ranks(values: np.ndarray) -> np.ndarray:
    """Rank from 0 to 1, so that no start depends on the units."""
    return (scipy.stats.rankdata(values, nan_policy="omit") - 0.5) / np.sum(~np.isnan(values))


def _moving_average(features: Features) -> Features:
    seen = ~np.isnan(features)
    total = scipy.ndimage.uniform_filter1d(np.nan_to_num(features), _WINDOW)
    count = scipy.ndimage.uniform_filter1d(1.0 * seen, _WINDOW)
    return np.where(seen, total / np.maximum(count, 1e-9), np.nan)


def _by_quantiles(values: np.ndarray, shares: np.ndarray) -> Assignment:
    return np.where(
        np.isnan(values), UNKNOWN, np.searchsorted(np.cumsum(shares)[:-1], _ranks(values))
    )


def _k_means(features: Features, count: int, random: np.random.Generator) -> Assignment:
    """Run Lloyd's algorithm, from centres that are drawn far apart as in k-means++."""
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
    assignment = np.full(len(points), UNKNOWN)
    assignment[is_seen] = np.argsort(np.argsort(centers[:, 0]))[nearest]  # pyright: ignore
    return assignment


def _standardized(values: np.ndarray) -> np.ndarray:
    """Clip the extremes too, which would each take a state."""
    values = np.clip(values, *np.nanquantile(values, [0.005, 0.995]))
    return values / (np.nanstd(values) or 1.0)


def _unlabeled_assignments(sample: Excerpt, count: int, first: str) -> Iterator[Assignment]:
    """Yield without end. The states are in the rising order of the variable `first`."""
    each = [sample.values[name] for name in dict.fromkeys((first, *sample.values))]
    random, equal = np.random.default_rng(0), np.full(count, 1 / count)
    ranks = np.array([_ranks(values) for values in each])
    values = np.array([_standardized(values) for values in each])
    # States may differ in their variance alone.
    with_deviations = np.vstack([ranks, np.abs(2 * ranks - 1)])
    yield _by_quantiles(ranks[0], equal)
    yield _k_means(values[:1], count, random)
    while True:
        yield _k_means(_moving_average(with_deviations), count, random)
        yield _by_quantiles(_moving_average(ranks)[0], random.dirichlet(np.full(count, 2.0)))
        yield _k_means(values, count, random)
        yield _k_means(_moving_average(values), count, random)


def labels_in(model: Model, sample: Excerpt) -> Assignment:
    """Return the known states, or else the labels that are measurements and name a state."""
    if LABELS not in model._measured:
        return sample.known
    levels = model.emissions[LABELS][model.states[0]].levels
    codes = [model.states.index(level) if level in model.states else UNKNOWN for level in levels]
    return np.array([*codes, UNKNOWN])[np.nan_to_num(sample.values[LABELS], nan=-1).astype(int)]


def _matched(assignment: Assignment, labels: Assignment, count: int) -> Assignment:
    """Renumber the states to agree best with the labels, which then overrule them."""
    both, overlap = (assignment != UNKNOWN) & (labels != UNKNOWN), np.zeros((count, count))
    np.add.at(overlap, (assignment[both], labels[both]), 1)
    numbers = scipy.optimize.linear_sum_assignment(overlap, maximize=True)[1]
    return np.where(labels != UNKNOWN, labels, np.r_[numbers, UNKNOWN][assignment])


def assignments(model: Model, sample: Excerpt) -> Iterator[Assignment]:
    labels, count = labels_in(model, sample), len(model.states)
    seen = np.unique(labels[labels != UNKNOWN])
    if len(seen) == count:
        yield labels
    for assignment in _unlabeled_assignments(sample, count, ordering_variable(model)):
        yield _matched(assignment, labels, count) if len(seen) else assignment


def _switch_probability(model: Model, sample: Excerpt, number: int) -> float:
    labels = labels_in(model, sample)
    both = (labels[1:] != UNKNOWN) & (labels[:-1] != UNKNOWN)
    if number == 0 and both.sum() > 20:
        return float(np.clip((labels[1:] != labels[:-1])[both].mean(), 1 / both.sum(), 0.3))
    return _SWITCH_PROBABILITIES[number % len(_SWITCH_PROBABILITIES)]


def guessed(model: Model, sample: Excerpt, assignment: Assignment, number: int) -> Model:
    """The model has no covariates. `number` counts the starts."""
    guesses = {}
    for variable, state, distribution in distributions_of(model):
        values = sample.values[variable]
        seen = ~np.isnan(values)
        # The other rows stand in where a state got none, or only equal values.
        weights = (assignment[seen] == model.states.index(state)) + 0.5 / seen.sum()
        weights += _MISLABELING[number % len(_MISLABELING)] * (variable == LABELS)
        guesses[variable, state] = distribution.guess(values[seen], weights)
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
    rate = _switch_probability(model, sample, number) / exits / sample.interval
    term = Sum((Intercept(inverse_link(model.link, np.array(rate))),))
    return with_terms(with_parameters(model, values), dict.fromkeys(terms_of(model), term))


def _on_own_lags(values: np.ndarray) -> tuple[np.ndarray, float]:
    """Regress values on those before them. Return the slopes, and the sd of what is left."""
    values = np.clip(values, *np.nanquantile(values, [0.005, 0.995]))
    rows = np.stack([np.roll(values, lag) for lag in (0, *LAGS)], axis=1)
    rows = rows[np.isfinite(rows).all(axis=1)]
    if not len(rows):
        raise InputError(
            f"No animal has {len(LAGS) + 1} displacements in a row, so none can be predicted from "
            "the last. Fill short gaps with jb.fill_gaps."
        )
    slopes = np.linalg.lstsq(rows[:, 1:], rows[:, 0])[0]
    return slopes, float(np.std(rows[:, 0] - rows[:, 1:] @ slopes)) or float(np.nanstd(values))


def graded(model: Model, sample: Excerpt) -> Model:
    """Start an autoregression with states that range from coasting to a hard push.

    The model has no covariates, and gets only the lags. States that were first fitted without those
    would be levels of speed, which the lags explain anyway.
    """
    start = guessed(model, sample, next(assignments(model, sample)), 0)
    grades, values = np.linspace(0, 1, len(model.states)), {}
    fits = {part: _on_own_lags(sample.values[part]) for part in parts_moved(model)}
    for place in (place for place in parameters_of(model) if place.variable in fits):
        (slopes, sd), grade = fits[str(place.variable)], grades[model.states.index(place.state)]
        if place.name == "mean":
            lags = (Linear(f"{place.variable}_{n}", s) for n, s in zip(LAGS, slopes, strict=True))
            values[place] = Sum((Intercept(grade * sd * (place.variable == "forward")), *lags))
        elif place.name == "sd":
            values[place] = np.array(sd * 0.3 * 5**grade)
    return with_parameters(start, values)
