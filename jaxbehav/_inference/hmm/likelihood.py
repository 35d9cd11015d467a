"""The likelihood of measurements with hidden states, by the forward algorithm."""

import dataclasses
from collections.abc import Iterator, Mapping, Sequence

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..._data.tracks import Tracks
from ..._devices import is_cpu
from ..._errors import InputError
from ..._keys import evenly_spread
from ..._markov import forward_backward
from ..._model.animal import PROBABILITY, Names, Reads, parse_memory
from ..._model.calls import rate_reads
from ..._model.kernels import is_traced
from ..._model.model import Model, bases_of, terms_of
from ..._model.term import Term, evolve
from ..._processes import ALONE, Processes
from ..._rows.binding import Bound, bind
from ..._rows.chunks import Filled, taken
from ..._rows.dataset import Dataset, rough_size
from ..._rows.plan import plan_cutting
from ..._rows.rows import Cutting, Rows, Tagger
from ..._rows.totals import ANY_COVARIATE_NAN, Totals, merged, with_common_names
from .. import support
from ..labeled.gaps import NO_LIMIT
from ..likelihood import TrackLikelihood, refuse_other_model
from . import decoding
from .measurements import as_measured, resolved, with_levels_of, without_zeros
from .parameters import flattened, parameters_of, reads_of, require_values, unflattened
from .row_probabilities import first_prediction, markov_chain_of
from .series import BEGINS, SLOTS, Series, chunks_of, reads_dwell, series_of

# A neighbour's probabilities come from a filter that has read those of this many before it.
_ROUNDS_OF_FILTERING = 3
_LARGE = 30_000


def _require_readable(model: Model, names: Names) -> None:
    reads = rate_reads(flattened(model), names)
    if "state" in reads.own:
        raise InputError(
            "With hidden states, a covariate cannot test the animal's own state. Give each "
            "transition, or each state's distribution, a term of its own."
        )
    if "dwell" in reads.other or any(map(parse_memory, reads.all)):
        support.HIDDEN.require(support.Feature.MEMORY)
    for place, term in parameters_of(model).items():
        read = reads_of(term, names).own if isinstance(term, Term) else set()
        later = model._measured[model._measured.index(place.variable) :] if read else ()
        for name in read & {"dwell", *later}:
            raise InputError(
                f"{place.owner[1]} cannot read {name!r}. It may read any variable that comes "
                "before its own in emissions, and the earlier values of all: "
                "jb.covariates.previous(...)."
            )


def _as_rows(series: Series, source: str, bout: float | None) -> Rows:
    """Rows on which to place terms. Dwell runs through the quantiles of an exponential bout."""
    series = taken(evolve(series, dwell=None, moves=None), np.asarray(series.fate) != BEGINS)
    scene, count = series.scene, len(series.fate)
    if bout is not None:
        shares = evenly_spread(np.arange(count))
        scene = evolve(scene, me=scene.me | {"dwell": -bout * np.log1p(-0.995 * shares)})
    switches = np.zeros((len(scene.names.states), count), bool)
    return Rows(source, scene, np.ones(count), switches, None)  # pyright: ignore


class HiddenLikelihood(TrackLikelihood[Series]):
    """The probability of all the measurements and labels, summed over the paths of the states."""

    def following(self, model: Model, rows: Series, carried: Array | None) -> tuple[Array, Array]:
        local = markov_chain_of(model, rows)
        predicted = forward_backward.forward(
            self.first_carried(rows) if carried is None else carried, *local
        )
        return forward_backward.log_likelihoods(predicted[..., :-1], local.log_fit), predicted[
            ..., -1
        ]

    def first_carried(self, rows: Series) -> Array:
        return jnp.asarray(first_prediction(rows))

    def is_scored(self, model: Model, rows: Series, used: Array | int) -> Array:
        """A row that lacks a covariate keeps its measurement, and padding has none."""
        return jnp.ones(len(rows.exposure), bool)

    def longest_step(self, max_gap: float | None) -> float | None:
        return NO_LIMIT if max_gap is None else max_gap

    def add_reads(self, model: Model, names: Names, reads: Reads) -> None:
        _require_readable(model, names)
        rate_reads(flattened(model), names, reads)

    def completed(self, model: Model, tracks: Tracks) -> Model:
        model = without_zeros(resolved(model, tracks, ALONE))
        require_values(model)
        return model

    def completed_like(self, model: Model, prepared: Model) -> Model:
        if (model._measured, model.states) != (prepared._measured, prepared.states):
            refuse_other_model("has other states or measurements")
        model = without_zeros(with_levels_of(model, prepared))
        require_values(model)
        if not all(basis.is_placed for basis in bases_of(flattened(model))):
            refuse_other_model(
                "leaves a term of its distributions without edges, range= or levels="
            )
        return model

    def explain_impossible(self, model: Model, cutting: Cutting) -> None:
        passes_for(model, cutting).forecast()

    def terms_in(self, model: Model) -> Model:
        return flattened(model)

    def cutting(
        self,
        models: Sequence[Model],
        tracks: Tracks,
        max_gap: float | None,
        tagger: Tagger | None = None,
        processes: Processes = ALONE,
    ) -> Cutting:
        """Cut for the first of the models, with all that the others read. Each is `resolved`."""
        tracks = as_measured(models[0], with_common_names(tracks, processes))
        flats = [flattened(model) for model in models]
        plan = plan_cutting(flats, tracks, self.longest_step(max_gap), self.add_reads)
        cutting = Cutting(tracks, plan, tagger, processes)
        if reads_probabilities(cutting):
            cutting.tracks = decoding.with_equal_probabilities(tracks)
        return cutting

    def bound(self, model: Model, cutting: Cutting) -> Model:
        return unflattened(self.bind(model, cutting).model, model, numbers=False)

    def bind(self, model: Model, cutting: Cutting, bouts: Mapping[str, float] = {}) -> Bound:
        """The flat model, placed on all the rows. `bouts` has the usual length of each state."""
        flat, cutting = flattened(model), dataclasses.replace(cutting.again(), tagger=None)
        if not any(term.bases for term in terms_of(flat).values()):
            flat = evolve(flat, time_unit=cutting.tracks.time_unit or flat.time_unit)
            return Bound(flat, {owner: {} for owner in terms_of(flat)})
        uses = [(model.states[0], None)]
        if reads_dwell(model, cutting):
            uses = [(state, bouts.get(state, 1.0)) for state in model.states]
        rows = (_as_rows(series, *use) for series in series_of(model, cutting) for use in uses)
        return bind(flat, Dataset([flat], cutting, rows))

    def settled(self, model: Model, cutting: Cutting) -> Cutting:
        if reads_probabilities(cutting) and (
            is_traced(model) or cutting.plan.reads.closes_over_tracer
        ):
            raise InputError("Under jit or grad, reading a neighbour's state needs jb.prepare.")
        for _ in range(_ROUNDS_OF_FILTERING if reads_probabilities(cutting) else 0):
            cutting = with_neighbor_probabilities(model, cutting)
        return cutting

    def chunks(self, model: Model, cutting: Cutting) -> Iterator[Filled[Series]]:
        return chunks_of(series_of(model, cutting), rows_in_a_chunk(model, cutting))


HIDDEN = HiddenLikelihood()


def rows_in_a_chunk(model: Model, cutting: Cutting, columns: int = 16) -> int:
    """Few enough that the gradient of every way out of every row stays in memory."""
    ways = len(model.states) ** 2 * (SLOTS if reads_dwell(model, cutting) else 1)
    is_large = rough_size(cutting.tracks) >= _LARGE
    longest = (8192 if ways <= 4 else 1024) if is_cpu() else 1 << 16
    fitting = (1 << 23 if is_cpu() else 1 << 26) // (ways * max(columns, 16))
    return int(np.clip(1 << fitting.bit_length() >> 1, 128, longest if is_large else 1024))


def passes_for(model: Model, cutting: Cutting) -> decoding.Passes:
    return decoding.Passes(model, cutting, rows_in_a_chunk(model, cutting))


def reads_probabilities(cutting: Cutting) -> bool:
    return any(key.startswith(PROBABILITY) for key in cutting.plan.reads.other)


def with_neighbor_probabilities(model: Model, cutting: Cutting) -> Cutting:
    """The cutting with each animal's filtered probabilities, for its neighbours to read."""
    tracks = passes_for(model, cutting).with_filtered_probabilities()
    return dataclasses.replace(cutting.again(), tracks=tracks)


def totals_less(cutting: Cutting, lost: float) -> Totals:
    """The totals of all the processes, less the exposure `lost` for lack of a covariate."""
    totals = Totals()
    totals.add(merged(cutting.totals, cutting.processes))
    totals.dropped[ANY_COVARIATE_NAN] += lost
    totals.exposure[0] -= lost
    return totals
