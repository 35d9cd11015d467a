"""Whether two tracked points belong to one body, by how the distance between them varies."""

import itertools
from typing import NamedTuple

import numpy as np
from scipy.sparse.csgraph import connected_components

_FEWEST_ROWS, _MOST_ROWS, _MOST_POINTS = 20, 2000, 100


class Ties(NamedTuple):
    """Points × points. A pair that is neither rigid nor apart is undecided.

    Attributes:
        rigid: Their distance hardly changes while they move.
        together: They are rigid, and travel much further than that distance.
        apart: Their distance changes about as much as their places do.
        reach: The distance that they seldom exceed.
    """

    rigid: np.ndarray
    together: np.ndarray
    apart: np.ndarray
    reach: np.ndarray

    def bodies(self) -> np.ndarray:
        """A number for each point, shared by those that are joined by a chain of `together`."""
        return connected_components(self.together, directed=False)[1]


def ties_of(points: np.ndarray) -> Ties:
    """From rows × points × coordinates."""
    count = points.shape[1]
    ties = np.zeros((4, count, count))
    points = points[:: len(points) // _MOST_ROWS + 1, :, :2]
    seen = np.isfinite(points[..., 0] + points[..., 1])
    for one, other in itertools.combinations(range(count), 2) if count <= _MOST_POINTS else ():
        pair = points[:, [one, other]][seen[:, one] & seen[:, other]]
        with np.errstate(over="ignore", invalid="ignore"):
            if len(pair) >= _FEWEST_ROWS:
                ties[:, one, other] = ties[:, other, one] = _tie(pair)
            elif len(pair) > 2:
                ties[0, one, other] = ties[0, other, one] = _seems_rigid(pair)
    return Ties(ties[0] > 0, ties[1] > 0, ties[2] > 0, ties[3])


def _seems_rigid(pair: np.ndarray) -> bool:
    """A few rows can raise a doubt, though they settle nothing."""
    distance, travel = np.hypot(*(pair[:, 0] - pair[:, 1]).T), np.hypot(*np.ptp(pair, axis=0).T)
    return bool(np.ptp(distance) < 0.15 * distance.mean() < 0.3 * travel.min())


def _tie(pair: np.ndarray) -> tuple[bool, bool, bool, float]:
    # Quantiles, because trackers put a few points anywhere.
    near, usual, far = np.quantile(np.hypot(*(pair[:, 0] - pair[:, 1]).T), [0.1, 0.5, 0.9])
    low, high = np.quantile(pair, [0.05, 0.95], axis=0)
    travel = np.hypot(*(high - low).T).max()
    rigid = far - near < 0.12 * travel and far <= 2 * near and travel > 0.5 * usual
    apart = far - near > (0.1 if far > 3 * near else 0.25) * travel > 0
    return rigid, rigid and travel > 2 * usual, apart, far
