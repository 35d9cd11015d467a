"""The states given all the frames, from the filter's weights. They make a chain that runs back."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..._devices import Kernel
from .windows import Filtered

_ROWS_AT_ONCE = 4096
# A larger slope is no chance at all: the filter turned on a hair.
_MOST_WAY = 5.0
# The filter's own weights keep a say, and decide where the slopes tell nothing.
_SHARE_OF_MERGING, _LEAST_CHANCE = 0.1, 1e-3
Weights = Float[Array, "n source target"]


@Kernel
def _chances_back(last: Float[Array, " states"], weights: Weights) -> tuple[Array, Array]:
    def back(chances: Array, weights: Array) -> tuple[Array, Array]:
        return (weights * chances[None]).sum(axis=1), chances

    return jax.lax.scan(back, last, weights, reverse=True)


@Kernel
def _best_sources(first: Float[Array, " states"], weights: Weights) -> tuple[Array, Array]:
    def on(best: Array, weights: Array) -> tuple[Array, Array]:
        ways = best[:, None] + jnp.log(weights + 1e-300)
        return ways.max(axis=0) - ways.max(), ways.argmax(axis=0)

    return jax.lax.scan(on, first, weights)


@Kernel
def _path_back(last: Int[Array, ""], sources: Int[Array, "n target"]) -> tuple[Array, Array]:
    return jax.lax.scan(lambda state, row: (row[state], state), last, sources, reverse=True)


def _scanned(scan: Callable, carried: Any, rows: np.ndarray, idle: np.ndarray, order: int) -> tuple:
    """In chunks of one length. A row that is `idle` changes nothing."""
    padding = np.broadcast_to(idle, (-len(rows) % _ROWS_AT_ONCE, *idle.shape))
    chunks, found = np.concatenate([rows, padding]).reshape(-1, _ROWS_AT_ONCE, *idle.shape), []
    for chunk in chunks[::order]:
        carried, own = scan(carried, chunk)
        found.append(own)
    return np.asarray(carried), np.concatenate(found[::order])[: len(rows)]


def _weights(found: Filtered) -> np.ndarray:
    return np.moveaxis(np.asarray(found.weights), -1, 0)


def smoothed(found: Filtered) -> Float[np.ndarray, "states n"]:
    last = np.asarray(found.chances[:, -1])
    return _scanned(_chances_back, last, _weights(found), np.eye(len(last)), -1)[1].T


def sharpened(found: Filtered, ways: Float[np.ndarray, "source target n"]) -> Filtered:
    """With weights that have heard the later frames, which may be the first to show a switch.

    `ways` are the log-likelihood's slopes by each branch's log chance. Without the merging they
    would be the branches' chances. As it is, they are so to first order, and can be negative.
    """
    is_sane = (np.abs(ways) < _MOST_WAY).all(axis=(0, 1))
    merging = np.asarray(found.weights) * (smoothed(found)[None] + _LEAST_CHANCE)
    weights = np.where(is_sane, ways, 0).clip(0) + _SHARE_OF_MERGING * merging
    return found._replace(weights=weights / weights.sum(axis=0))


def _path(last: np.integer, sources: np.ndarray) -> np.ndarray:
    return _scanned(_path_back, last, sources, np.arange(sources.shape[1]), -1)[1]


def best_path(found: Filtered) -> Int[np.ndarray, " n"]:
    count = len(found.chances)
    best, sources = _scanned(_best_sources, np.zeros(count), _weights(found), np.eye(count), 1)
    return _path(np.argmax(best + np.log(np.asarray(found.chances[:, -1]))), sources)


def drawn_path(found: Filtered, random: np.random.Generator) -> Int[np.ndarray, " n"]:
    weights, last = _weights(found), np.asarray(found.chances[:, -1])
    sources = (random.random((len(weights), 1, 1)) > weights.cumsum(axis=1)[:, :-1]).sum(axis=1)
    return _path((random.random() > last.cumsum()[:-1]).sum(), sources)
