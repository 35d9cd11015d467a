"""Where to evaluate a rate within an interval, when it reads a clock that runs between rows.

With exact times an interval can be a whole bout. It is cut into pieces that grow with the dwell,
and at the edges of tiles in dwell or time. The piece at zero dwell gets a rule for singular rates.
"""

from typing import NamedTuple

import numpy as np

_RATIO = 2 ** (1 / 3)
_FIRST_PIECE = 1 / 64
_MOST_PIECES = 120
_GAUSS = 0.5 + np.array([-0.5, 0.5]) / np.sqrt(3)
# Gauss's rule after t = u⁸, which smooths away a singularity as strong as t^-0.7.
_U, _DU = np.polynomial.legendre.leggauss(12)
_SINGULAR_AT, _SINGULAR_WEIGHT = ((_U + 1) / 2) ** 8, 4 * _DU * ((_U + 1) / 2) ** 7


class Points(NamedTuple):
    interval: np.ndarray
    elapsed: np.ndarray
    weight: np.ndarray


def _ranks(counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    owner = np.repeat(np.arange(len(counts)), counts)
    return owner, np.arange(len(owner)) - np.repeat(np.cumsum(counts) - counts, counts)


def _ladder(age: np.ndarray, length: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Cuts at which the age has grown by equal ratios."""
    low = np.where(age > 0, age, length * _FIRST_PIECE)
    growth = np.log((age + length) / low)
    counts = np.clip(np.ceil(growth / np.log(_RATIO) - 1e-6), 1, _MOST_PIECES).astype(int)
    owner, rank = _ranks(counts)
    return owner, low[owner] * np.exp(growth[owner] * rank / counts[owner]) - age[owner]


def _crossings(start: np.ndarray, length: np.ndarray, edges: np.ndarray) -> tuple:
    first = np.searchsorted(edges, start, side="right")
    owner, rank = _ranks(np.maximum(np.searchsorted(edges, start + length) - first, 0))
    return owner, edges[first[owner] + rank] - start[owner]


def points(
    length: np.ndarray,
    dwell: np.ndarray | None,
    timescale: float | None,
    breaks: list[tuple[np.ndarray, np.ndarray]],
) -> Points:
    """The quadrature of each interval. `breaks` pairs a clock's start values with its edges."""
    each = np.arange(len(length))
    # Variables are known at the rows alone, so each half takes those of its own end.
    cuts = [(each, 0 * length), (each, length / 2), (each, length)]
    cuts += [_crossings(start, length, edges) for start, edges in breaks]
    cuts += [] if dwell is None else [_ladder(dwell, length)]
    if timescale is not None:
        # For a timescale that is not known, the pieces start short, as they do at zero dwell.
        cuts.append(_ladder(np.full_like(length, timescale if timescale < np.inf else 0), length))
    owner, at = (np.concatenate(column) for column in zip(*cuts, strict=True))
    order = np.lexsort((at, owner))
    owner, at = owner[order], at[order]
    width = np.diff(at)
    keep = (owner[1:] == owner[:-1]) & (width > 1e-12 * length[owner[1:]])
    owner, at, width = owner[:-1][keep], at[:-1][keep], width[keep]
    singular = np.zeros(len(at), bool) if dwell is None else dwell[owner] + at == 0

    def spread(mask: np.ndarray, shares: np.ndarray, weights: np.ndarray) -> Points:
        elapsed = at[mask, None] + width[mask, None] * shares
        weight = width[mask, None] * weights
        return Points(np.repeat(owner[mask], len(shares)), elapsed.ravel(), weight.ravel())

    parts = (
        spread(~singular, _GAUSS, np.full(2, 0.5)),
        spread(singular, _SINGULAR_AT, _SINGULAR_WEIGHT),
    )
    return Points(*(np.concatenate(column) for column in zip(*parts, strict=True)))
