"""`Dataset`: every covariate at every row, evaluated once and kept on the device.

Rows may be tagged with their `Groups`, which are segments of time, animals or recordings.
"""

import collections
from collections.abc import Container, Iterable, Iterator, Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, Shaped

from .._data.recording import Recording
from .._data.tracks import Tracks
from .._devices import Kernel, room_for_data, upload
from .._model.animal import Scene
from .._model.bases import Linear, Tiles
from .._model.categories import CategoricalBasis, Factor
from .._model.covariate import NamedVariable
from .._model.kernels import kernel_for
from .._model.model import Model, bases_of
from .._model.term import Basis
from .._processes import Processes
from .chunks import Store, chunk_length, in_chunks, joined, taken
from .plan import plan_cutting
from .rows import Cutting, Rows, rows_of
from .totals import is_nan, merged

# From this many intervals, chunks are longer, so that a kernel's work outweighs its call.
_LARGE, _LONGER = 4_000_000, 4


class Groups:
    """A tagger for `rows_of`. Groups are numbered as they are met, so none is empty.

    Here an animal belongs to one recording. `ranks` can join those that share a label.
    """

    def __init__(self, by: str | float) -> None:
        self.by = by
        self.numbers: dict[tuple[str, int | str], int] = {}

    def __call__(self, number: int, recording: Recording, cell: np.ndarray) -> np.ndarray:
        row, animal = np.divmod(cell, len(recording.animals))
        if isinstance(self.by, str):
            local = animal if self.by == "animal" else np.zeros_like(animal)
            seen = np.bincount(local) > 0
            distinct, inverse = np.flatnonzero(seen), (np.cumsum(seen) - 1)[local]
        else:
            # The nudge keeps a frame at a boundary on one side, whatever the origin of time.
            local = ((recording.time[row] - recording.time[0]) / self.by + 1e-6).astype(np.int64)
            distinct, inverse = np.unique(local, return_inverse=True)
        keys = (
            [recording.animals[i] for i in distinct] if self.by == "animal" else distinct.tolist()
        )
        numbers = [self.numbers.setdefault((recording.name, k), len(self.numbers)) for k in keys]
        return np.array(numbers, dtype=np.int32)[inverse]

    def __len__(self) -> int:
        return len(self.numbers)

    def ranks(
        self, processes: Processes, by: str | float | None = None, same_animals: bool | None = None
    ) -> tuple[np.ndarray, int]:
        """Each group's place among those of all processes, by recording and time; and how many.

        With `by="recording"`, or by animal with `same_animals`, several groups share a place.
        """
        by_label = by == "animal" and same_animals
        kept = slice(1) if by == "recording" else slice(1, 2) if by_label else slice(2)
        keys = [key[kept] for key in self.numbers]
        everyone = sorted({tuple(key) for held in processes.share(keys) for key in held})
        place = {key: rank for rank, key in enumerate(everyone)}
        return np.array([place[key] for key in keys], dtype=int), len(everyone)


class Chunk(NamedTuple):
    """Rows of one source state, with their values in the order of `Dataset.covariates`."""

    # A pair covariate has a value for each place of a neighbour. NaN is missing.
    values: list[Float[Array, "*places n"]]
    # False for padding and for dropped rows. Those have no exposure and no switch.
    real: Bool[Array, " n"]
    exposure: Float[Array, " n"]
    switches: Shaped[Array, "states n"]
    tag: Int[Array, "... n"] | None


class ChunkRecord(NamedTuple):
    """What the host knows of a chunk: its number in the store, its size, and its switches."""

    number: int
    used: int
    places: int
    targets: np.ndarray
    switched: np.ndarray


class _Lost(NamedTuple):
    """What was dropped for lack of one covariate."""

    rows: Int[Array, ""]
    exposure: Float[Array, ""]
    switches: Float[Array, " states"]


def rough_size(tracks: Tracks) -> int:
    """Estimate the number of cells from the first recording, as the others may be on disk."""
    recordings = tracks.recordings
    return len(recordings) and len(recordings) * recordings[0].state.size


def _raw(basis: Basis) -> Basis:
    """Strip a basis to what decides its raw values. Levels, edges and knots do not."""
    if isinstance(basis, CategoricalBasis):
        return Factor(basis.covariate, same_animals=basis.same_animals)  # pyright: ignore
    if basis.is_pair and not isinstance(basis, Linear):
        return Tiles(basis.covariate, 1)
    return Linear(basis.covariate)


def _evaluate(covariate: Basis, scene: Scene) -> Float[Array, "*places n"]:
    return scene.map(covariate.read)


@Kernel
def _drop_missing(lost: _Lost, value: Float[Array, " n"], chunk: Chunk) -> tuple[_Lost, Chunk]:
    missing = chunk.real & jnp.isnan(value)
    lost = _Lost(
        lost.rows + missing.sum(),
        lost.exposure + (chunk.exposure * missing).sum(),
        lost.switches + (chunk.switches * missing[None]).sum(axis=1),
    )
    real = chunk.real & ~missing
    return lost, Chunk([], real, chunk.exposure * real, chunk.switches * real[None], None)


class Dataset:
    """The rows that some models share. It reads `blocks`, which come from `cutting`.

    `dtype` is the precision of the work on each row. Covariates and sums are always float64.
    """

    def __init__(
        self,
        models: Sequence[Model],
        cutting: Cutting,
        blocks: Iterable[Rows],
        dtype: type = np.float64,
    ) -> None:
        self.cutting, self.dtype = cutting, dtype
        self.tracks, self.plan, self.processes = cutting.tracks, cutting.plan, cutting.processes
        self.names = cutting.plan.names
        self.covariates: list[Basis] = []
        for basis in (basis for model in models for basis in bases_of(model)):
            if self.index(basis) == len(self.covariates):
                self.covariates.append(_raw(basis))
        self._kernels = [kernel_for(_evaluate, covariate) for covariate in self.covariates]
        self._store: Store[Chunk] = Store(room_for_data())
        self._entries: dict[str, list[ChunkRecord]] = collections.defaultdict(list)
        self._counts = dict.fromkeys(self.names.states, 0)
        # Summaries of the covariates, kept for the next model that has them.
        self.summaries: dict[tuple, object] = {}
        self._upload(blocks)
        self.totals = merged(cutting.totals, self.processes)
        counts = self.processes.total(np.array(list(self._counts.values())))
        self._counts = dict(zip(self.names.states, counts.tolist(), strict=True))

    def values_in(self, scene: Scene) -> list[Float[Array, "*places n"]]:
        """Evaluate each covariate in a scene that is on the device."""
        values = []
        for covariate, evaluate in zip(self.covariates, self._kernels, strict=True):
            fn = covariate.covariate.fn
            if isinstance(fn, NamedVariable):
                field = covariate.field if isinstance(covariate, CategoricalBasis) else fn.name
                values.append(scene.me[field])
            else:
                values.append(evaluate(scene))
        return values

    def can_be_missing(self, values: Sequence[Array]) -> list[int]:
        """The covariates whose NaN drops a row. Cutting has dropped those that lack a variable."""
        pairs = enumerate(zip(self.covariates, values, strict=True))
        return [
            i
            for i, (c, v) in pairs
            if v.ndim == 1 and not isinstance(c.covariate.fn, NamedVariable)
        ]

    def _upload(self, blocks: Iterable[Rows]) -> None:
        nothing = _Lost(np.int64(0), np.float64(0), np.zeros(len(self.names.states)))  # pyright: ignore
        lost = collections.defaultdict(lambda: nothing)
        longer = _LONGER if rough_size(self.tracks) >= _LARGE else 1
        length = lambda rows: longer * chunk_length(len(rows.scene.present))  # noqa: E731
        for rows, used in in_chunks(blocks, length):
            chunk = self._evaluated(rows, used)
            for index in self.can_be_missing(chunk.values):
                key, bare = (rows.source, index), chunk._replace(values=[], tag=None)
                lost[key], bare = _drop_missing(lost[key], chunk.values[index], bare)
                chunk = bare._replace(values=chunk.values, tag=chunk.tag)
            self._keep(chunk, rows, used)
        for (source, index), loss in lost.items():
            self._report(source, self.covariates[index].name, jax.device_get(loss))

    def _evaluated(self, rows: Rows, used: int) -> Chunk:
        real = np.ones(len(rows.exposure), bool)
        if used < len(real):
            real[used:], rows.exposure[used:], rows.switches[:, used:] = False, 0, 0
        rows, real = upload((rows, real))
        return Chunk(self.values_in(rows.scene), real, rows.exposure, rows.switches, rows.tag)  # pyright: ignore

    def _keep(self, chunk: Chunk, rows: Rows, used: int) -> None:
        switches = rows.switches if rows.switches.dtype == bool else rows.switches > 0.5
        where = np.flatnonzero(switches).astype(np.int32)
        places = len(rows.scene.present)
        targets, switched = np.divmod(where, len(rows.exposure))
        record = ChunkRecord(self._store.add(chunk), used, places, targets, switched)
        self._entries[rows.source].append(record)
        self._counts[rows.source] += used

    def _report(self, source: str, name: str, lost: _Lost) -> None:
        if not lost.rows:
            return
        totals, code = self.cutting.totals, self.names.states.index(source)
        self._counts[source] -= int(lost.rows)
        totals.dropped[is_nan(name)] += float(lost.exposure)
        totals.exposure[code] -= float(lost.exposure)
        switches = {(code, target): round(float(n)) for target, n in enumerate(lost.switches)}
        totals.switches -= collections.Counter(switches)

    def index(self, basis: Basis) -> int:
        """Return the place of a basis's values, or one past the last if they are not there."""
        raw, known = _raw(basis), self.covariates
        return next((i for i, other in enumerate(known) if eqx.tree_equal(other, raw)), len(known))

    @property
    def groups(self) -> int:
        """How many groups the tags number, in this process."""
        return len(self.cutting.tagger) if isinstance(self.cutting.tagger, Groups) else 1

    def count(self, source: str) -> int:
        """Count the rows of a state, in all the processes."""
        return self._counts[source]

    def entries(self, source: str) -> list[ChunkRecord]:
        return self._entries.get(source, [])

    def chunks(self, source: str, wanted: Container[int] | None = None) -> Iterator[Chunk]:
        """Yield chunks on the device. Values that are not `wanted` are None, and are not loaded."""

        def part(chunk: Chunk) -> Chunk:
            values = enumerate(chunk.values)
            return chunk._replace(
                values=[v if wanted is None or i in wanted else None for i, v in values]
            )

        return self._store.chunks([record.number for record in self.entries(source)], part)

    def on_host(self, source: str) -> Iterator[Chunk]:
        """Yield the real rows of each chunk, as NumPy arrays."""
        for chunk in map(jax.device_get, self.chunks(source)):
            if chunk.real.any():
                yield chunk if chunk.real.all() else taken(chunk, chunk.real)


def dataset_of(model: Model, tracks: Tracks, max_gap: float | None) -> Dataset:
    """Make the dataset of one model, with no groups and in one process."""
    cutting = Cutting(tracks, plan_cutting([model], tracks, max_gap))
    return Dataset([model], cutting, rows_of(cutting))


def joined_chunks(chunks: Sequence[Chunk]) -> Chunk:
    """Join chunks on the host. Smaller groups get missing neighbours."""
    places = max((len(v) for chunk in chunks for v in chunk.values if v.ndim == 2), default=0)

    def padded(value: Array) -> Array | np.ndarray:
        if value.ndim == 1 or len(value) == places:
            return value
        return np.pad(value, ((0, places - len(value)), (0, 0)), constant_values=np.nan)

    return joined([chunk._replace(values=list(map(padded, chunk.values))) for chunk in chunks])
