"""Cubic B-splines as tables of polynomials."""

import numpy as np
from jaxtyping import Float


def _heights(points: np.ndarray, knots: np.ndarray) -> Float[np.ndarray, "points splines"]:
    """By the recursion of Cox and de Boor. SciPy's takes half a second to import."""
    at = points[:, None]
    heights = ((knots[None, :-1] <= at) & (at < knots[None, 1:])).astype(float)
    for degree in (1, 2, 3):
        span = knots[degree:] - knots[:-degree]
        rise = (at - knots[None, :-degree]) / np.where(span > 0, span, np.inf)[None]
        heights = (rise * heights)[:, :-1] + ((1 - rise) * heights)[:, 1:]
    return heights


def pieces(knots: np.ndarray, periodic: bool) -> Float[np.ndarray, "spline power interval"]:
    """The four splines alive in each interval, as cubics in the share of that interval."""
    width = np.diff(knots)
    reach = np.arange(1, 4) * (width[0] if periodic else 0.0)
    padded = np.concatenate([knots[0] - reach[::-1], knots, knots[-1] + reach])
    shares = np.linspace(0.1, 0.9, 4)
    points = knots[:-1, None] + width[:, None] * shares
    heights = _heights(points.ravel(), padded)
    alive = np.stack([heights[4 * i : 4 * i + 4, i : i + 4] for i in range(len(width))])
    return (np.linalg.inv(np.vander(shares, increasing=True)) @ alive).transpose(2, 1, 0)


def curvature_penalty(knots: np.ndarray, table: np.ndarray, count: int) -> np.ndarray:
    """The integral of the squared second derivative, as a matrix in the coefficients."""
    penalty = np.zeros((count, count))
    for interval, width in enumerate(np.diff(knots) / np.ptp(knots)):
        columns = (interval + np.arange(4)) % count
        for share in 0.5 + np.array([-0.5, 0.5]) / np.sqrt(3):
            second = 2 * table[:, 2, interval] + 6 * share * table[:, 3, interval]
            penalty[np.ix_(columns, columns)] += np.outer(second, second) / (2 * width**3)
    return penalty
