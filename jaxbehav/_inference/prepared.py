"""`prepare` and `log_likelihood`: a likelihood as a function of the model.

Rows are cut for one model, so each call first checks that they also serve the model at hand.
"""

import collections
import dataclasses
import itertools
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer, eval_context
from jaxtyping import Array, Float, Int

from .._data.tracks import Tracks
from .._devices import accumulated, padded_size, spread, with_full_products
from .._errors import InputError, listing, warn
from .._machine import require_memory
from .._model.animal import Names, Reads
from .._model.bases import Tiles
from .._model.categories import Factor
from .._model.interpreters import guarding
from .._model.kernels import closes_over_tracer, is_traced, kernel, kernel_for
from .._model.memory import BoutHistory, memories_in, numbered, recalled, unnumbered
from .._model.model import Model, Transition, bases_of, check_time_unit, terms_of, with_terms
from .._model.term import Basis, Part, Sum, evolve, flat_coef, with_flat_coef
from .._processes import ALONE, Processes, processes_for
from .._rows.binding import with_transitions
from .._rows.chunks import Filled, empty_for_upload, kind_of, taken
from .._rows.identity import with_levels_by_label
from .._rows.memory_bouts import as_if_recalled
from .._rows.plan import (
    clock_edges,
    is_tiled_clock,
    require_fitted_levels,
    require_model_and_tracks,
)
from .._rows.rows import AbstractRows, Cutting
from .._rows.totals import ANY_COVARIATE_NAN, merged
from .choice import choose
from .likelihood import TrackLikelihood, refuse_other_model
from .method import Method, method_for
from .support import Feature, require_processes


@dataclasses.dataclass(frozen=True)
class Needs:
    """What decided how the tracks were cut, and what was checked against them."""

    names: Names
    own: frozenset[str]
    other: frozenset[str]
    reach: float
    transitions: frozenset[Transition]
    # The levels that each `Factor` has, by its key.
    levels: frozenset[tuple[str, str]]
    # With exact times, the edges of tiles in each clock, at which intervals were cut.
    breaks: frozenset[tuple[str, float]] | None
    time_unit: str | None


def _levels(model: Model) -> frozenset[tuple[str, str]]:
    factors = (basis for basis in bases_of(model) if isinstance(basis, Factor))
    return frozenset((basis.key, level) for basis in factors for level in basis.levels or ())


def _breaks(edges: Mapping) -> frozenset[tuple[str, float]]:
    return frozenset((clock, float(edge)) for clock in edges for edge in edges[clock])


def _needs_of(model: Model, cutting: Cutting) -> Needs:
    plan, tracks = cutting.plan, cutting.tracks
    return Needs(
        plan.names,
        frozenset(plan.reads.own),
        frozenset(plan.reads.other),
        plan.reads.reach,
        frozenset(model.transitions),
        _levels(model),
        _breaks(plan.breaks) if tracks.exact_times else None,
        tracks.time_unit,
    )


def _is_like(basis: Basis, other: Basis) -> bool:
    same_size = 0 in basis.axis or isinstance(basis, Tiles) or basis.axis == other.axis
    return type(basis) is type(other) and basis.name == other.name and same_size


def _given(basis: Basis) -> dict[str, object]:
    """The fields that the user set, apart from those that the data may overrule."""
    fields = vars(basis).items()
    return {k: v for k, v in fields if v is not None and k not in ("count", "same_animals")}


def _part_like(part: Part, known: tuple[Part, ...], place: int) -> Part:
    if all(basis.is_placed for basis in part.factors):
        return part
    twin = known[place].factors if place < len(known) else ()
    if len(twin) != len(part.factors) or not all(map(_is_like, part.factors, twin)):
        refuse_other_model(f"leaves {part!r} without its edges, range= or levels=")
    pairs = zip(part.factors, twin, strict=True)
    factors = (b if b.is_placed else evolve(placed, **_given(b)) for b, placed in pairs)
    return part.with_factors(tuple(factors)).with_coef(part.coef)


def _placed_like(model: Model, prepared: Model) -> Model:
    """The model with whatever it leaves open taken from the same place in the prepared model."""
    if not isinstance(model, Model):
        raise InputError(f"Expected a Model, such as prepared.model, not a {type(model).__name__}.")
    model, known, terms = (
        with_transitions(model, list(prepared.transitions)),
        terms_of(prepared),
        {},
    )
    for owner, term in terms_of(model).items():
        twins = known[owner].parts if owner in known else ()
        terms[owner] = Sum(tuple(_part_like(p, twins, i) for i, p in enumerate(term.parts)))
    return with_terms(model, terms)


def _require_levels(model: Model, needs: Needs) -> None:
    """A level that a `Factor` lacks would silently count as no effect."""
    for basis in (basis for basis in bases_of(model) if isinstance(basis, Factor)):
        needed = {level for key, level in needs.levels if key == basis.key}
        if not needed or needed - set(basis.levels or ()):
            refuse_other_model(f"has other levels in {basis!r}")


def _require_breaks(model: Model, needs: Needs) -> None:
    clocks = [basis for basis in bases_of(model) if is_tiled_clock(basis)]
    # Traced edges cannot be looked at, and are taken on trust.
    known = [b for b in clocks if not any(isinstance(a, Tracer) for a in jax.tree.leaves(b.edges))]  # pyright: ignore
    if needs.breaks is not None and _breaks(clock_edges(known)) - needs.breaks:
        refuse_other_model("has other edges in its tiles of dwell or time")


def _reads_of(likelihood: TrackLikelihood, model: Model, needs: Needs) -> Reads:
    likelihood.add_reads(model, needs.names, reads := Reads())
    return reads


def _require_served(model: Model, reads: Reads, needs: Needs) -> None:
    check_time_unit(model, needs.time_unit)
    if set(model.transitions) != needs.transitions:
        refuse_other_model("has other transitions")
    if lacking := (reads.own - needs.own) | (reads.other - needs.other):
        refuse_other_model(f"also reads {listing(sorted(lacking))}")
    if reads.reach > needs.reach:
        refuse_other_model("reads neighbours that are farther away")
    _require_levels(model, needs)
    _require_breaks(model, needs)


class Stack(NamedTuple):
    """Chunks of one kind along a first axis, and how many rows of each are in use."""

    chunks: AbstractRows
    used: Int[Array, " chunks"]


def _in_callers_precision(array: Array) -> Array:
    return array.astype(jax.dtypes.canonicalize_dtype(array.dtype))


def _of_chunk(
    likelihood: TrackLikelihood, model: Model, carried: Array | None, filled: Filled[AbstractRows]
) -> tuple[Array | None, Float[Array, ""]]:
    each, carried = likelihood.following(model, filled.chunk, carried)
    return carried, jnp.where(likelihood.is_scored(model, *filled), each, 0).sum()


def _add_chunk(
    likelihood: TrackLikelihood, model: Model, so_far: tuple, filled: Filled[AbstractRows]
) -> tuple[Array | None, Array]:
    carried, total = _of_chunk(likelihood, model, so_far[0], filled)
    return carried, so_far[1] + jnp.stack([total, likelihood.lost_exposure(model, *filled)])


def _summed(
    likelihood: TrackLikelihood, model: Model, stacks: list[Stack], bouts: BoutHistory | None
) -> Float[Array, ""]:
    """One loop for each stack. Its gradient works each chunk again, and so keeps none of them."""
    if not stacks:
        return jnp.zeros(())
    model = recalled(model, bouts, stacks[0].chunks.scene.names.states)

    @jax.checkpoint
    def of_chunk(carried: Array | None, stack: Stack) -> tuple[Array | None, Array]:
        filled = Filled(*jax.tree.map(_in_callers_precision, stack))
        with guarding():
            return _of_chunk(likelihood, model, carried, filled)

    total, carried = jnp.zeros(()), likelihood.first_carried(stacks[0].chunks)
    for stack in stacks:
        carried, each = jax.lax.scan(of_chunk, carried, stack)
        total += each.sum()
    return total


def _lost(
    likelihood: TrackLikelihood, model: Model, stacks: list[Stack], bouts: BoutHistory | None
) -> Float[Array, ""]:
    def in_stack(stack: Stack) -> Array:
        recalling = recalled(model, bouts, stack.chunks.scene.names.states)
        return jax.lax.map(lambda chunk: likelihood.lost_exposure(recalling, *chunk), stack).sum()

    return sum(map(in_stack, stacks), jnp.zeros(()))


_of_stacks, _lost_in_stacks = kernel(_summed), kernel(_lost)


def _total(
    likelihood: TrackLikelihood,
    model: Model,
    stacks: list[Stack],
    bouts: BoutHistory | None,
    reads: Reads,
) -> Float[Array, ""]:
    summed = with_full_products(_summed) if reads.closes_over_tracer else _of_stacks
    # A timescale that the bouts serve stays an array, so that a new one compiles nothing.
    model = model if bouts is None else numbered(model)
    return summed(likelihood, likelihood.needed_of(model), stacks, bouts)


class Prepared(eqx.Module):
    """The result of `prepare`. Called with a model, it gives the log-likelihood.

    Called plainly it computes in float64. Under `jit` or `grad` it follows the caller's precision.
    """

    _stacks: list[Stack]
    _bouts: BoutHistory | None
    _arrays: Model
    _name: str = eqx.field(static=True)
    _likelihood: TrackLikelihood = eqx.field(static=True)
    # The model's structure and its functions, which plain `jax.jit` would not take as leaves.
    _rest: tuple = eqx.field(static=True)
    _needs: Needs = eqx.field(static=True)

    @property
    def model(self) -> Model:
        """With its transitions, knots and levels from the data, and unset coefficients zero."""
        structure, leaves = self._rest
        return eqx.combine(self._arrays, structure.unflatten(leaves))

    def __call__(self, model: Model) -> Float[Array, ""] | np.float64:
        model = self._likelihood.completed_like(_placed_like(model, self.model), self.model)
        if is_traced((self, model)) or closes_over_tracer(lambda: self._reads(model)):
            return self._log_likelihood(model)
        with jax.enable_x64(True), eval_context():
            return np.float64(self._log_likelihood(model))

    def _reads(self, model: Model) -> Reads:
        stand_in = model if self._bouts is None else as_if_recalled(model, self._needs.names)
        return _reads_of(self._likelihood, stand_in, self._needs)

    def _log_likelihood(self, model: Model) -> Float[Array, ""]:
        if self._bouts is None and is_traced(memories_in(model)):
            model = numbered(model)
        _require_served(model, reads := self._reads(model), self._needs)
        return _total(self._likelihood, model, self._stacks, self._bouts, reads)

    def __repr__(self) -> str:
        size = sum(leaf.nbytes for leaf in jax.tree.leaves(self._stacks))
        return f"Prepared: the {self._name} likelihood, on {size / 1e6:,.1f} MB of rows"


def _chunks(likelihood: TrackLikelihood, model: Model, cutting: Cutting) -> Iterator[Filled]:
    terms = likelihood.terms_in(model)
    for filled in likelihood.chunks(model, cutting):
        require_fitted_levels(terms, filled.chunk.scene)
        yield filled


def _stacked(*arrays: np.ndarray) -> np.ndarray:
    room = empty_for_upload((len(arrays), *arrays[0].shape), arrays[0].dtype)
    return np.stack(arrays, out=room)


def _stacks(likelihood: TrackLikelihood, model: Model, cutting: Cutting) -> Iterator[Stack]:
    """Stack the chunks on the host."""
    by_kind, size = collections.defaultdict(list), 0
    for filled in _chunks(likelihood, model, cutting):
        by_kind[kind_of(filled.chunk)].append(filled)
        size += sum(leaf.nbytes for leaf in jax.tree.leaves(filled.chunk))
        remedy = "Take fewer tracks. jb.fit, and jb.log_likelihood outside jit, stream any number."
        require_memory(2 * size, "Holding these tracks on the device", remedy, on_device=size)
    while by_kind:
        chunks, used = zip(*by_kind.pop(next(iter(by_kind))), strict=True)
        if len(chunks) == 1 and likelihood.first_carried(chunks[0]) is None:
            chunks = [taken(chunks[0], slice(padded_size(used[0])))]
        yield Stack(jax.tree.map(_stacked, *chunks), np.array(used, np.int32))  # pyright: ignore


def _report(likelihood: TrackLikelihood, model: Model, cutting: Cutting, lost: float = 0.0) -> None:
    """After all is cut: refuse what the model forbids, and tell what was dropped."""
    cutting.totals.dropped[ANY_COVARIATE_NAN] += lost
    totals = merged(cutting.totals, cutting.processes)
    likelihood.require_possible(model, cutting.tracks, cutting.plan.names, totals)
    for note in totals.dropped_note(cutting.tracks.time_unit) + cutting.notes:
        warn(note)


def _is_open(likelihood: TrackLikelihood, model: Model) -> bool:
    return not all(basis.is_placed for basis in bases_of(likelihood.terms_in(model)))


def _bound(
    likelihood: TrackLikelihood,
    model: Model,
    tracks: Tracks,
    max_gap: float | None,
    processes: Processes,
) -> tuple[Model, Cutting]:
    """The model with whatever it left open taken from the tracks, and how to cut those for it."""
    cutting = likelihood.cutting([model], tracks, max_gap, None, processes)
    if _is_open(likelihood, model) or not isinstance(model.rates, Mapping):
        model = likelihood.bound(model, cutting)
        cutting = likelihood.cutting([model], tracks, max_gap, None, processes)
    return model, likelihood.settled(model, cutting)


def _method(model: Model, tracks: Tracks, name: str, processes: Processes) -> Method:
    method = method_for([model], name)
    require_model_and_tracks([model], tracks, method.needs_labels)
    method.supports.require(Feature.PREPARE)
    require_processes(method.supports, processes)
    return method


def prepare(
    model: Model, tracks: Tracks, *, likelihood: str | None = None, max_gap: float | None = None
) -> Prepared:
    """Put tracks on the device once, for a log-likelihood that you will call many times.

    The result is a pytree. Make it an argument of your jitted function, which then compiles as
    fast for any number of rows. The options are those of `fit`.

    Examples:
        >>> import equinox as eqx
        >>> pair = {"state": "stop", "z": [0.0, 1.0]}
        >>> tracks = jb.simulate(jb.examples.ants(), pair, duration=2000, dt=0.1, key=0)
        >>> prepared = jb.prepare(jb.Model(jb.Linear("z")), tracks)
        >>> gradient = eqx.filter_jit(eqx.filter_grad(lambda model, data: data(model)))
        >>> slopes = gradient(prepared.model, prepared)
    """
    likelihood, tracks, max_gap, _ = choose(likelihood, [model], tracks, max_gap)
    method = _method(model, tracks, likelihood, ALONE)
    chosen = method.track_likelihood
    if is_traced(model):
        raise InputError("Call jb.prepare outside jit and grad, and pass its result in.")
    with jax.enable_x64(True), eval_context():
        model = chosen.completed(with_levels_by_label(model, tracks, refit=False), tracks)
        model, cutting = _bound(chosen, model, tracks, max_gap, ALONE)
        cutting, bouts = chosen.with_bouts(model, cutting)
        on_host = _stacks(chosen, model, cutting)
        stacks = [Stack(*jax.device_put((spread(chunks), used))) for chunks, used in on_host]
        bouts = jax.device_put(bouts)
        lost = _lost_in_stacks(chosen, chosen.needed_of(model), stacks, bouts)
        _report(chosen, model, cutting, float(lost))
        needs = _needs_of(model, cutting)
    terms = {owner: with_flat_coef(t, flat_coef(t)) for owner, t in terms_of(model).items()}
    arrays, rest = eqx.partition(unnumbered(with_terms(model, terms)), eqx.is_array)
    leaves, structure = jax.tree.flatten(rest)
    return Prepared(stacks, bouts, arrays, method.name, chosen, (structure, tuple(leaves)), needs)


def _under_jit(
    likelihood: TrackLikelihood, model: Model, tracks: Tracks, max_gap: float | None
) -> Array:
    """The rows become constants of the caller's program."""
    if not isinstance(model.rates, Mapping):
        events = tracks.events(max_gap=likelihood.longest_step(max_gap))
        model = with_transitions(model, sorted({*zip(events.source, events.target, strict=True)}))
    model = numbered(model) if is_traced(memories_in(model)) else model
    cutting = likelihood.cutting([model], tracks, max_gap)
    reads = cutting.plan.reads
    cutting, bouts = likelihood.with_bouts(model, likelihood.settled(model, cutting))
    stacks = [Stack(spread(chunks), used) for chunks, used in _stacks(likelihood, model, cutting)]
    count_lost = _lost if reads.closes_over_tracer else _lost_in_stacks
    lost = count_lost(likelihood, likelihood.needed_of(model), stacks, bouts)
    _report(likelihood, model, cutting, 0.0 if isinstance(lost, Tracer) else float(lost))
    return _total(likelihood, model, stacks, bouts, reads)


def _streamed(likelihood: TrackLikelihood, model: Model, cutting: Cutting) -> np.float64:
    add = kernel_for(_add_chunk, likelihood, likelihood.needed_of(model))
    chunks = (Filled(spread(rows), used) for rows, used in _chunks(likelihood, model, cutting))
    first = list(itertools.islice(chunks, 1))
    start = likelihood.first_carried(first[0].chunk) if first else None, np.zeros(2)
    total, lost = accumulated(add, start, itertools.chain(first, chunks))[1]
    if not np.isfinite(total):
        likelihood.explain_impossible(model, cutting)
    _report(likelihood, model, cutting, float(lost))
    return np.float64(cutting.processes.total(np.asarray(total)))


def log_likelihood(
    model: Model,
    tracks: Tracks,
    *,
    likelihood: str | None = None,
    max_gap: float | None = None,
    distributed: bool = False,
) -> Float[Array, ""] | np.float64:
    """The log-likelihood of the switches, summed over animals. Unset coefficients count as zero.

    Called plainly it computes in float64. Under `eqx.filter_jit` or `eqx.filter_grad` it follows
    the caller's precision, and for large tracks `prepare` is faster. The options are those
    of `fit`, but on scans a model that "gaps" cannot follow is scored by "frames".

    Examples:
        >>> rates = {("rest", "walk"): jb.Intercept(0.0), ("walk", "rest"): jb.Intercept(0.0)}
        >>> tracks = jb.Tracks.from_arrays([0, 2, 3], ["rest", "walk", "walk"], exact_times=True)
        >>> float(jb.log_likelihood(jb.Model(rates), tracks))
        -3.0
    """
    processes = processes_for(distributed)
    likelihood, tracks, max_gap, _ = choose(
        likelihood, [model], tracks, max_gap, processes, estimates=False
    )
    chosen = _method(model, tracks, likelihood, processes).track_likelihood
    model = chosen.completed(with_levels_by_label(model, tracks, refit=False), tracks)
    if is_traced(model) or closes_over_tracer(
        lambda: chosen.cutting([model], tracks, max_gap).plan.reads
    ):
        if _is_open(chosen, model) or distributed:
            raise InputError(
                "Under jit or grad, every term needs its edges, range= or levels= already, as in "
                "fit.model, and distributed must be False."
            )
        return _under_jit(chosen, model, tracks, max_gap)
    with jax.enable_x64(True), eval_context():
        return _streamed(chosen, *_bound(chosen, model, tracks, max_gap, processes))
