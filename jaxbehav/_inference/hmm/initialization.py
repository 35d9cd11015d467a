"""Ways to divide a sample among the states, and the model that each suggests.

One pass over the measurements: what they are like, and a sample of them to try starts on.

Which hidden state gets which name. The likelihood is often the same for any naming.
"""

import heapq
import itertools
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
import scipy
from jaxtyping import Float, Int

from ..._data.recording import UNKNOWN
from ..._errors import InputError
from ..._keys import evenly_spread
from ..._model.design import inverse_link
from ..._model.distribution import LABELS, from_link, to_link
from ..._model.model import Model, Shared, terms_of, with_terms
from ..._model.term import Intercept, Sum, Term, evolve
from ..._processes import Processes
from ..._rows.chunks import in_chunks, joined, taken
from ..._rows.rows import Cutting
from ...distributions import VonMises
from .objective import Scales
from .parameters import Place, distributions_of, parameters_of, renamed, with_parameters
from .series import FORGOTTEN, Series, lags_of, series_of


def without_covariates(model: Model) -> Model:
    """Each term is cut down to its intercept. A parameter that had one has no value."""
    rates = {o: Sum((Intercept(term.parts[0].coef),)) for o, term in terms_of(model).items()}
    rates |= {p: Shared(r.transition) for p, r in model.rates.items() if isinstance(r, Shared)}
    blank = {place: None for place, v in parameters_of(model).items() if isinstance(v, Term)}
    return with_parameters(with_terms(model, rates), blank)


def ordering_variable(model: Model) -> str:
    """The first one, unless that is an angle, whose means have no order."""
    is_angle = {v: isinstance(own[model.states[0]], VonMises) for v, own in model.emissions.items()}
    return min(model._measured, key=is_angle.__getitem__)


def centers(model: Model) -> np.ndarray:
    """Of the ordering variable in each state, by a term's intercept. NaN where it is not given."""
    found = []
    for law in (model.emissions[ordering_variable(model)][state] for state in model.states):
        values = {
            name: from_link(law._link(name), own.parts[0].coef) if isinstance(own, Term) else own
            for name, own in law._parameters().items()
        }
        found.append(
            law._with({n: np.nan if v is None else v for n, v in values.items()})._center()
        )
    return np.array(found)


def _outline(model: Model, fixed: frozenset[Place]) -> tuple:
    """All of a model that the fit cannot change, in a form that tells two namings apart."""

    def shape(value: object) -> object:
        return repr(value) if isinstance(value, Term) else getattr(value, "transition", None)

    laws = {(v, s): type(law) for v, own in model.emissions.items() for s, law in own.items()}
    values = {p: float(v) if p in fixed else shape(v) for p, v in parameters_of(model).items()}
    return {pair: shape(rate) for pair, rate in model.rates.items()}, laws, values


class Naming:
    """States that labels name keep their names. The others take the order of the means that were
    given, or else the rising one, as far as the model treats them alike.
    """

    def __init__(self, given: Model, fixed: frozenset[Place], labeled: set[int]) -> None:
        self.states, self.fixed = given.states, fixed
        self.loose = [code for code in range(len(self.states)) if code not in labeled]
        wished = centers(without_covariates(given))[self.loose]
        is_given = not np.isnan(wished).any() and len(set(wished)) == len(wished)
        self.places = np.array(self.loose, int)[np.argsort(wished) if is_given else slice(None)]

    def _by_labels(self, model: Model) -> dict[str, str] | None:
        """If the labels are measurements, each state is named after the one that it mostly gets."""
        if LABELS not in model._measured:
            return None
        laws = (without_covariates(model).emissions[LABELS][state] for state in self.states)
        chances = [[float(law._parameters().get(s) or 0) for s in self.states] for law in laws]
        if not np.any(chances):
            return None
        best = scipy.optimize.linear_sum_assignment(chances, maximize=True)[1]
        return {state: self.states[code] for state, code in zip(self.states, best, strict=True)}

    def wished(self, model: Model) -> dict[str, str]:
        if names := self._by_labels(model):
            return names
        rising = np.array(self.loose, int)[np.argsort(centers(model)[self.loose], kind="stable")]
        moved = {self.states[a]: self.states[b] for a, b in zip(rising, self.places, strict=True)}
        return {state: moved.get(state, state) for state in self.states}

    def is_in_order(self, model: Model) -> bool:
        return all(old == new for old, new in self.wished(model).items())

    def is_by_size(self, model: Model) -> bool:
        """Whether nothing but the rising order gave the states their names."""
        is_free = len(self.states) > 1 and self.places.tolist() == list(range(len(self.states)))
        return is_free and not self._by_labels(model) and self.is_in_order(model)

    def allows(self, model: Model, names: dict[str, str]) -> bool:
        return _outline(renamed(model, names), self.fixed) == _outline(model, self.fixed)

    def telling_swaps(self, model: Model, codes: list[int]) -> list[tuple[int, int]]:
        """The pairs of these states that the model treats differently, as a chain does."""
        same = dict(zip(self.states, self.states, strict=True))
        return [
            (a, b)
            for a, b in itertools.combinations(codes, 2)
            if not self.allows(
                model, same | {self.states[a]: self.states[b], self.states[b]: self.states[a]}
            )
        ]

    def applied(self, model: Model) -> Model:
        """The states' values change places. Their laws of motion stay with their names."""
        names = self.wished(model)
        if not self.allows(model, names):
            return model
        return evolve(renamed(model, names), motion=model.motion, on_entry=model.on_entry)

    def of_division(self, division: np.ndarray) -> np.ndarray:
        """One that is in the rising order, in the order that was wished for."""
        numbers = np.r_[np.arange(len(self.states)), -1]
        numbers[self.loose] = self.places
        return numbers[division]


_RUN, _RUNS_A_STATE, _MOST_STATES_COUNTED = 128, 32, 4
_LAGS_A_RECORDING = 10_000
# Between two measurements. Any more would leave the same trace in the data.
_MOST_SWITCHES = 10.0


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
    is_empty = not _has_labels(run) and all(np.isnan(own).all() for own in run.values.values())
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


def _chosen(blocks: Iterator[Series], count: int) -> Series | None:
    """Up to half of the runs are kept for their labels, however rare those are."""
    of_all, labeled = [], []
    for number, (run, used) in enumerate(in_chunks(blocks, _RUN)):
        priority = _priority(number, run)
        for heap, room in ((of_all, count), (labeled, count // 2 * _has_labels(run))):
            if room and (len(heap) < room or priority > heap[0][0]):
                # The copy lets go of the block that the run is a view of.
                entry = priority, number, taken(run, np.arange(used))
                (heapq.heappush if len(heap) < room else heapq.heapreplace)(heap, entry)
    runs = {number: run for _, number, run in (*labeled, *sorted(of_all, reverse=True))}
    return _joined_runs(sorted(list(runs.items())[:count])) if runs else None


def _interval(model: Model, cutting: Cutting) -> float:
    each = (lags_of(model, recording) for recording in cutting.tracks.recordings)
    lags = np.concatenate([own[:: 1 + len(own) // _LAGS_A_RECORDING] for own in each])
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
    """The values and the labels of all the processes."""
    own = {v: np.asarray(series.values[v]) if series else np.empty(0) for v in variables}
    known = np.asarray(series.known) if series else np.empty(0, np.int8)
    return {v: processes.joined(values) for v, values in own.items()}, processes.joined(known)


def without_groups(sample: Excerpt, is_hidden: np.ndarray, processes: Processes) -> Excerpt:
    """With no measurement or label in the groups that are hidden."""
    if series := sample.series:
        hidden = is_hidden[series.tag]
        values = {name: np.where(hidden, np.nan, own) for name, own in series.values.items()}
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
    series = _chosen(map(counted, series_of(model, cutting)), runs)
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


def scales_of(model: Model, sample: Excerpt) -> Scales:
    fastest = float(inverse_link(model.link, np.array(_MOST_SWITCHES / sample.interval)))
    units, limits, found = {}, dict.fromkeys(model.transitions, (-np.inf, fastest)), {}
    for place in parameters_of(model):
        if place.variable is None:
            continue
        law, values = model.emissions[place.variable][place.state], sample.values[place.variable]
        if (key := (type(law), place.variable)) not in found:
            values = values[~np.isnan(values)]
            found[key] = law._unit(values), law._limits(values)
        unit, own = found[key]
        units[place.owner] = unit if place.link == "identity" else 1.0
        if place.name in own:
            limits[place.owner] = tuple(to_link(place.link, np.array(own[place.name])))
    return Scales(units, limits, sample.rows)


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


def _blind_divisions(sample: Excerpt, count: int, first: str) -> Iterator[Division]:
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


def labels_in(model: Model, sample: Excerpt) -> Division:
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


def divisions(model: Model, sample: Excerpt) -> Iterator[Division]:
    labels, count = labels_in(model, sample), len(model.states)
    seen = np.unique(labels[labels != UNKNOWN])
    if len(seen) == count:
        yield labels
    for division in _blind_divisions(sample, count, ordering_variable(model)):
        yield _matched(division, labels, count) if len(seen) else division


def _switch_chance(model: Model, sample: Excerpt, number: int) -> float:
    labels = labels_in(model, sample)
    both = (labels[1:] != UNKNOWN) & (labels[:-1] != UNKNOWN)
    if number == 0 and both.sum() > 20:
        return float(np.clip((labels[1:] != labels[:-1])[both].mean(), 1 / both.sum(), 0.3))
    return _RESTLESSNESS[number % len(_RESTLESSNESS)]


def guessed(model: Model, sample: Excerpt, division: Division, number: int) -> Model:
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
