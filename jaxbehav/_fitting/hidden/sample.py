"""One pass over the measurements: what they are like, and a sample of them to try starts on."""

import heapq
import itertools
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from ..._data.recording import UNKNOWN
from ..._errors import InputError
from ..._keys import evenly_spread
from ..._likelihoods.hidden.coordinates import Scales
from ..._likelihoods.hidden.series import FORGOTTEN, Series, lags_of, series_of
from ..._likelihoods.hidden.terms import parameters_of
from ..._model.distribution import to_link
from ..._model.links import inverse_link
from ..._model.model import Model
from ..._model.term import evolve
from ..._processes import Processes
from ..._rows.chunks import in_chunks, joined, taken
from ..._rows.rows import Cutting

_RUN, _RUNS_A_STATE, _MOST_STATES_COUNTED = 128, 32, 4
_LAGS_A_RECORDING = 10_000
# Between two measurements. Any more would leave the same trace in the data.
_MOST_SWITCHES = 10.0


class Sample(NamedTuple):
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


def without_groups(sample: Sample, is_hidden: np.ndarray, processes: Processes) -> Sample:
    """With no measurement or label in the groups that are hidden."""
    if series := sample.series:
        hidden = is_hidden[series.tag]
        values = {name: np.where(hidden, np.nan, own) for name, own in series.values.items()}
        series = evolve(series, values=values, known=np.where(hidden, UNKNOWN, series.known))
    values, known = _pooled(series, sample.values, processes)
    return sample._replace(series=series, values=values, known=known)


def sample_of(model: Model, cutting: Cutting) -> Sample:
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
    return Sample(
        series,
        *_pooled(series, model._measured, processes),
        dict(zip(model._measured, zeros.tolist(), strict=True)),
        int(rows.max()),
        _interval(model, cutting),
    )


def scales_of(model: Model, sample: Sample) -> Scales:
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
