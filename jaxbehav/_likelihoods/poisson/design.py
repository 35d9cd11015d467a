"""The sparse design of one transition's coefficients, made on the device from a dataset."""

from collections.abc import Iterator
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..._devices import Kernel, is_the_host, padded, room_for_cache, send
from ..._model.categories import Categorical, Factor
from ..._model.design import design
from ..._model.kernels import kernel_for
from ..._model.model import Model, Transition, sharers
from ..._model.term import Sum, Term, evolve
from ..._rows.chunks import sampled
from ..._rows.dataset import Chunk, Dataset, Entry
from ..._rows.plan import level_names, require_known_levels
from ..._rows.summaries import distinct_values


class Block(NamedTuple):
    """Rows of the design: where each is not zero, its heights there, and what it stands for."""

    columns: Int[Array, "width n"]
    heights: Float[Array, "width n"]
    exposure: Float[Array, "*batch n"]
    switches: Float[Array, "*batch n"]
    group: Int[Array, " n"] | None = None


class _Levels(NamedTuple):
    """Each raw value's position among a term's levels. Codes need no list of the raw values."""

    raw: Float[Array, " found"] | None
    positions: Float[Array, " found"]

    def of(self, value: Float[Array, " n"]) -> Float[Array, " n"]:
        if self.raw is None:
            return self.positions[jnp.nan_to_num(value).astype(jnp.int32)]
        return self.positions[jnp.searchsorted(self.raw, value, method="scan_unrolled")]


class View(NamedTuple):
    """How one transition sees a chunk: which switches are its own, and what it mirrors."""

    target: Int[Array, ""]
    signs: dict[str, Float[Array, ""]]
    levels: dict[str, _Levels]

    def values(self, chunk: Chunk) -> dict[str, Float[Array, "*places n"]]:
        """By `Basis.key`, which the chunk's values are in the sorted order of."""
        values = {}
        for key, raw in zip(sorted(self.signs), chunk.values, strict=True):
            value = self.levels[key].of(raw) if key in self.levels else raw * self.signs[key]
            values[key] = jnp.where(jnp.broadcast_to(chunk.real, value.shape), value, jnp.nan)
        return values

    def switches(self, chunk: Chunk) -> Float[Array, " n"]:
        return chunk.switches[self.target].astype(chunk.exposure.dtype)


def structure_of(term: Term) -> Term:
    """The term without coefficients or functions, so that kernels compile once for it."""
    parts = [evolve(part, coef=None) for part in term.parts]
    return Sum(
        tuple(
            part.with_factors(
                tuple(evolve(b, covariate=evolve(b.covariate, fn=None)) for b in part.factors)
            )
            for part in parts
        )
    )


def _block(term: Term, shift: Array, dtype: type, view: View, chunk: Chunk) -> tuple[Array, ...]:
    columns, heights = design(term, view.values(chunk), len(chunk.real))
    return columns, (heights - shift[columns]).astype(dtype), view.switches(chunk)


@Kernel
def _times(values: Array, weight: Array | np.ndarray) -> Array:
    return values * weight


def _weighted(block: Block, weight: np.ndarray) -> Block:
    multiply = np.multiply if is_the_host() else _times
    exposure, switches = (multiply(own, weight) for own in (block.exposure, block.switches))
    return Block(block.columns, block.heights, exposure, switches)  # pyright: ignore


def _levels(basis: Categorical, data: Dataset, source: str) -> _Levels:
    coded = dict(data.names.levels).get(basis.field)
    if coded is not None and not isinstance(basis, Factor):
        return _Levels(None, padded(1.0 * basis.positions(coded)))  # pyright: ignore
    raw = distinct_values(data, basis, (source,))
    found = level_names(basis, data.names, raw)
    if isinstance(basis, Factor):
        require_known_levels(basis, found)
    positions = padded(1.0 * basis.positions(found if coded is None else coded))
    return _Levels(padded(raw, np.inf) if coded is None else None, positions)  # pyright: ignore


class Design:
    """The rows of a transition, and of those that share its coefficients.

    `shift` is subtracted from the columns of own linear terms, so that a covariate far from zero
    loses no precision.
    """

    def __init__(self, model: Model, owner: Transition, data: Dataset, shift: np.ndarray) -> None:
        self.owner, self.data, self.size = owner, data, len(shift)
        self.term = structure_of(model.rates[owner])
        self._bases = dict(sorted({basis.key: basis for basis in model.rates[owner].bases}.items()))
        self._indices = [data.index(basis) for basis in self._bases.values()]
        self.views = {pair: self._view(pair, mirror) for pair, mirror in sharers(model, owner)}
        self.rows = sum(data.count(source) for source, _ in self.views)
        self._kernel = kernel_for(_block, self.term, shift, data.dtype)
        self._cached: list[Block] | None = None

    def _view(self, pair: Transition, mirror: tuple[str, ...]) -> View:
        signs = {key: np.array(-1.0 if key in mirror else 1.0) for key in self._bases}
        categories = {k: b for k, b in self._bases.items() if isinstance(b, Categorical)}
        levels = {key: _levels(basis, self.data, pair[0]) for key, basis in categories.items()}
        target = np.array(self.data.names.states.index(pair[1]))
        return send(View(target, signs, levels))  # pyright: ignore

    def own_part(self, chunk: Chunk) -> Chunk:
        """With only this term's values, in the order that a `View` takes them."""
        return chunk._replace(values=[chunk.values[index] for index in self._indices])

    def chunks(self, pair: Transition) -> Iterator[Chunk]:
        return map(self.own_part, self.data.chunks(pair[0], self._indices))

    def entries(self) -> list[Entry]:
        """One for each of `blocks`."""
        return [entry for source, _ in self.views for entry in self.data.entries(source)]

    def block(self, pair: Transition, chunk: Chunk) -> Block:
        columns, heights, switches = self._kernel(self.views[pair], chunk._replace(tag=None))
        return Block(columns, heights, chunk.exposure, switches, chunk.tag)

    def blocks(self) -> Iterator[Block]:
        """They are kept after the first pass, if there is room."""
        if self._cached is not None:
            yield from self._cached
            return
        kept: list[Block] | None = []
        for pair in self.views:
            for chunk in self.chunks(pair):
                block = self.block(pair, chunk)
                if (
                    kept is not None
                    and self.rows * (12 * len(block.columns) + 8) <= room_for_cache()
                ):
                    kept.append(block)
                else:
                    kept = None
                yield block
        self._cached = kept

    def _choices(
        self, pair: Transition, chances: np.ndarray, random: np.random.Generator
    ) -> Iterator[tuple[Chunk, np.ndarray, np.ndarray]]:
        """`chances` are those of keeping a row without a switch, and one with."""
        target = self.data.names.states.index(pair[1])
        for chunk, entry in zip(self.chunks(pair), self.data.entries(pair[0]), strict=True):
            switched = entry.switched[entry.targets == target]
            draws = random.random(entry.used, np.float32)
            is_kept = draws < chances[0]
            is_kept[switched] = draws[switched] < chances[1]
            kept = np.flatnonzero(is_kept)
            is_switch = np.zeros(entry.used, np.int8)
            is_switch[switched] = 1
            yield chunk._replace(tag=None), kept, 1 / chances[is_switch[kept]]

    def thinned(self, rows: int, switches: float) -> list[Block]:
        """About `rows` rows whose weighted likelihood is close to that of all of them."""
        chances = np.minimum(1.0, [rows / 2 / self.rows, rows / 2 / switches])
        random, blocks = np.random.default_rng(0), []
        for pair in self.views:
            for chunk, _, weight in sampled(self._choices(pair, chances, random)):
                block = self.block(pair, chunk)
                blocks.append(_weighted(block, weight))
        return blocks
