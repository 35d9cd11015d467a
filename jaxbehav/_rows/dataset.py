"""One pass over the tracks: every covariate at every node, kept by source state."""

import collections
import dataclasses
import functools
import os
import tempfile
import threading
from collections.abc import Container, Iterator, Sequence
from typing import IO, Any, NamedTuple

import equinox as eqx
import jax
import numpy as np

from .._data.tracks import Tracks
from .._model.bases import Linear
from .._model.categories import Categorical, Factor
from .._model.covariate import Variable
from .._model.kernels import kernel
from .._model.model import Model, bases_of
from .._model.scene import Scene
from .._model.term import Basis, Sample
from .._processes import ALONE, Processes
from . import together
from .plan import Reading, Totals, plan_cutting
from .rows import Nodes, Tagger, chunk_length, in_chunks, nodes_of, scene_of

# Past this, the covariates go to a temporary file and are read back on each pass.
BYTES_IN_MEMORY = 400e6


class Piece(NamedTuple):
    """Nodes with their covariates' values, in the order of `Dataset.readers`."""

    values: list[np.ndarray]
    exposure: np.ndarray
    target: np.ndarray
    tag: Any


class _Store:
    """Pieces by source state, in memory at first. Later ones hold offsets into a file."""

    def __init__(self) -> None:
        self.pieces: dict[int, list[Any]] = collections.defaultdict(list)
        self.bytes, self.reading = 0, threading.Lock()

    @functools.cached_property
    def file(self) -> IO[bytes]:
        return tempfile.TemporaryFile(prefix="jaxbehav-")

    def add(self, source: int, piece: Piece) -> None:
        self.bytes += sum(leaf.nbytes for leaf in jax.tree.leaves(piece))
        spills = self.bytes > BYTES_IN_MEMORY
        self.pieces[source].append(jax.tree.map(self._write, piece) if spills else piece)

    def _write(self, array: np.ndarray) -> int:
        offset = self.file.seek(0, os.SEEK_END)
        np.save(self.file, array, allow_pickle=False)
        return offset

    def _array(self, stored: np.ndarray | int) -> np.ndarray:
        if isinstance(stored, np.ndarray):
            return stored
        with self.reading:
            self.file.seek(stored)
            return np.load(self.file)

    def read(self, source: int, wanted: Container[int] | None) -> Iterator[Piece]:
        for piece in self.pieces[source]:
            if wanted is not None:
                values = [value if i in wanted else None for i, value in enumerate(piece.values)]
                piece = piece._replace(values=values)
            yield jax.tree.map(self._array, piece)


def _reader(basis: Basis) -> Any:
    """What decides a basis's raw values. Levels, edges and knots do not."""
    covariate: Any = basis.covariate
    if isinstance(basis, Categorical):
        return Factor(covariate, same_animals=basis.same_animals)
    return Linear(covariate)


@kernel
def _evaluate(reader: Basis, scene: Scene) -> Any:
    return scene.map(reader.read)


def _values(reader: Basis, nodes: Nodes, reading: Reading) -> np.ndarray:
    if isinstance(reader.covariate.fn, Variable):
        return nodes.me[
            reader.field if isinstance(reader, Categorical) else reader.covariate.fn.name
        ]
    chunks = in_chunks(scene_of(nodes, reading.names), chunk_length(len(nodes.present)))
    results = [(_evaluate(reader, scene), used) for scene, used in chunks]
    return np.concatenate([np.asarray(value)[..., :used] for value, used in results], axis=-1)


@dataclasses.dataclass
class Dataset:
    reading: Reading
    totals: Totals
    readers: list[Basis]
    store: _Store
    counts: collections.Counter[int]
    processes: Processes
    # The precision of the work on each row. Sums are always float64.
    dtype: type
    # What `bind` has found of each covariate, for the next model that has it.
    samples: dict[Any, Sample] = dataclasses.field(default_factory=dict)

    def index(self, basis: Basis) -> int:
        reader = _reader(basis)
        return next(i for i, known in enumerate(self.readers) if eqx.tree_equal(known, reader))

    def pieces(self, source: str, wanted: Container[int] | None = None) -> Iterator[Piece]:
        """Values that are not `wanted` are None, which saves reading them from disk."""
        return self.store.read(self.reading.names.states.index(source), wanted)

    def count(self, source: str) -> int:
        return self.counts[self.reading.names.states.index(source)]


def dataset_of(
    models: Sequence[Model],
    tracks: Tracks,
    max_gap: float | None,
    tagger: Tagger | None = None,
    processes: Processes = ALONE,
    dtype: type = np.float64,
) -> Dataset:
    tracks = together.with_common_names(tracks, processes)
    result = Dataset(
        plan_cutting(models, tracks, max_gap),
        Totals(),
        [],
        _Store(),
        collections.Counter(),
        processes,
        dtype,
    )
    for reader in (_reader(basis) for model in models for basis in bases_of(model)):
        if not any(eqx.tree_equal(reader, known) for known in result.readers):
            result.readers.append(reader)
    for source, nodes in nodes_of(tracks, result.reading, result.totals, tagger):
        values = [_values(reader, nodes, result.reading) for reader in result.readers]
        piece = Piece(values, nodes.exposure, nodes.target, nodes.tag)
        for index, reader in enumerate(result.readers):
            if values[index].ndim == 1 and not isinstance(reader.covariate.fn, Variable):
                piece = _without_missing(piece, index, reader.name, source, result.totals)
        if len(piece.exposure):
            result.counts[source] += len(piece.exposure)
            result.store.add(source, piece)
    result.totals = together.merged(result.totals, processes)
    counts = processes.total(
        np.array([result.counts[i] for i in range(len(result.reading.names.states))])
    )
    result.counts = collections.Counter(dict(enumerate(counts.tolist())))
    return result


def joined_pieces(pieces: Sequence[Piece]) -> Piece:
    """The pieces as one. Smaller groups get missing neighbours."""

    def joined(*arrays: np.ndarray) -> np.ndarray:
        if arrays[0].ndim == 2 and (places := max(map(len, arrays))) > min(map(len, arrays)):
            padding = lambda a: ((0, places - len(a)), (0, 0))  # noqa: E731
            arrays = tuple(np.pad(a, padding(a), constant_values=np.nan) for a in arrays)
        return np.concatenate(arrays, axis=-1)

    return jax.tree.map(joined, *pieces)


def _without_missing(piece: Piece, index: int, name: str, source: int, totals: Totals) -> Piece:
    missing = np.isnan(piece.values[index])
    if not missing.any():
        return piece
    lost = float(piece.exposure[missing].sum())
    totals.dropped[f"where {name!r} is NaN"] += lost
    totals.exposure[source] -= lost
    totals.switches -= collections.Counter((source, t) for t in piece.target[missing].tolist())
    return jax.tree.map(lambda array: array[..., ~missing], piece)
