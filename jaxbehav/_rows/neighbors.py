"""Who is whose neighbour in recorded data, and what to do about neighbours that are unseen.

In a large group, a k-d tree lists the animals within reach.

An unseen animal matters to those whom it could have come near since it was last seen. Where it is
one of a few, their covariates are missing. In a crowd the seen neighbours are a sample of all, and
stand for it. That can weaken an effect by up to the unseen share, which is why the share is small.
"""

from collections.abc import Mapping

import numpy as np
import scipy

from .._data.recording import UNKNOWN, Recording
from .._model.animal import Look, other_animals

# Below this many animals, looking at all of them is quicker than a tree.
LIST_FROM = 24

# Seen neighbours stand for unseen ones only if they are more than this many times as numerous.
CROWD = 10
_PAIRS_AT_ONCE = 1 << 20
_MOVES_SAMPLED = 4096


def room_for(count: int) -> int:
    """Places for neighbours come in few sizes, so that groups of many sizes compile few kernels."""
    return max(count, 1) if count <= 4 else 1 << (count - 1).bit_length()


def all_others(animal: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the numbers of these animals' neighbours, and which places are in use."""
    room = room_for(count - 1)
    index = np.resize(other_animals(count), (room, count))[:, animal]
    return index, np.broadcast_to((np.arange(room) < count - 1)[:, None], index.shape)


def within(positions: np.ndarray, reach: float) -> np.ndarray:
    """List those within reach as k × rows × animals, from rows × animals × axes. -1 is none."""
    rows, count, _ = positions.shape
    seen = np.flatnonzero(np.isfinite(positions).all(axis=-1))
    # One tree serves all rows, once they lie far apart along an extra axis.
    points = np.column_stack(
        [positions.reshape(rows * count, -1)[seen], seen // count * 3.0 * reach]
    )
    pairs = seen[
        scipy.spatial.KDTree(points).query_pairs(reach * (1 + 1e-9), output_type="ndarray")
    ]
    me, other = np.concatenate([pairs, pairs[:, ::-1]]).T
    order = np.argsort(me, kind="stable")
    me, other = me[order], other[order]
    place = np.arange(len(me)) - np.searchsorted(me, me)
    table = np.full((room_for(max(int(place.max(initial=0)) + 1, 8)), rows * count), -1)
    table[place, me] = other % count
    return table.reshape(-1, rows, count)


def _there(recording: Recording, sighted: np.ndarray) -> np.ndarray:
    """An animal is there from its first sighting to its last.

    If all are there together at some time, the group is fixed, and an animal is also there in any
    empty rows that it has before and after. Otherwise those only pad tracks that come and go.
    """
    there = np.logical_or.accumulate(sighted) & np.logical_or.accumulate(sighted[::-1])[::-1]
    if there[:, sighted.any(axis=0)].all(axis=1).any():
        there |= True if recording.present is None else recording.present
    return there


def _farthest_moves(time: np.ndarray, position: np.ndarray, lag: np.ndarray) -> np.ndarray:
    """How far these animals have been seen to get within each lag, rounded up to a power of two."""
    seen = np.flatnonzero(np.isfinite(position).all(axis=-1))
    row, animal = np.divmod(seen[:: len(seen) // _MOVES_SAMPLED + 1], position.shape[1])
    lags = np.unique(2 ** np.ceil(np.log2(lag[(lag > 0) & (lag < np.inf)])))
    farthest = []
    for span in lags:
        later = np.minimum(np.searchsorted(time, time[row] + span), len(time) - 1)
        moves = np.linalg.norm(position[later, animal] - position[row, animal], axis=-1)
        farthest.append(np.fmax.reduce(moves))
    farthest = np.maximum.accumulate(np.nan_to_num([0.0, *farthest, np.inf], nan=np.inf))
    return farthest[np.searchsorted(np.r_[0.0, lags], lag)]


def _whereabouts(
    time: np.ndarray, position: np.ndarray, row: np.ndarray, animal: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Where the animals of these cells were last seen, and how far they may have gone since."""
    rows = np.where(np.isfinite(position).all(axis=-1), np.arange(len(time))[:, None], -1)
    last = np.maximum.accumulate(rows)[row, animal]
    lag = np.where(last >= 0, time[row] - time[last], np.inf)
    return position[last, animal], _farthest_moves(time, position, lag)


def _nearest_distances(position: np.ndarray) -> np.ndarray:
    """Return each animal's distance to its nearest seen neighbour, from rows × animals × axes."""
    row, animal = np.nonzero(np.isfinite(position).all(axis=-1))
    distances = np.full(position.shape[:2], np.inf)
    if len(row):
        # One tree serves all rows, once they lie far apart along an extra axis.
        apart = 3 * np.ptp(position[row, animal]) + 1
        points = np.column_stack([position[row, animal], row * 2 * apart])
        nearest, _ = scipy.spatial.KDTree(points).query(points, [2], distance_upper_bound=apart)
        distances[row, animal] = nearest[:, 0]
    return distances


def _unseen_for_each_seen(
    look: Look, time: np.ndarray, position: np.ndarray, seen: np.ndarray, unseen: np.ndarray
) -> np.ndarray:
    """Return for each cell the ratio of unseen to seen neighbours, among those that matter."""
    row, animal = np.nonzero(unseen)
    is_local, count = look.nearest or look.cutoff < np.inf, seen.shape[1]
    place, slack = _whereabouts(time, position, row, animal) if is_local else (row, row)
    odds, stride = np.zeros(seen.shape), max(1, _PAIRS_AT_ONCE // count)
    for block in (slice(first, first + stride) for first in range(0, len(row), stride)):
        rows, firsts, which = np.unique(row[block], return_index=True, return_inverse=True)
        matters = np.arange(count) != animal[block, None]
        if is_local:
            reach = _nearest_distances(position[rows])[which] if look.nearest else np.inf
            distance = np.linalg.norm(position[row[block]] - place[block, None], axis=-1)
            matters &= ~(distance - slack[block, None] > np.minimum(reach, look.cutoff))
        others = (matters & seen[row[block]]).sum(axis=1, keepdims=True) - 1
        odds[rows] += np.add.reduceat(matters / np.maximum(others, 1), firsts)
    return odds


def weights_of(
    look: Look, recording: Recording, fields: Mapping[str, np.ndarray], axes: tuple[str, ...]
) -> np.ndarray:
    """Return how many neighbours a seen one stands for, by cell. NaN if too few are seen."""
    shape = recording.state.shape
    seen = np.ones(shape, bool) if recording.present is None else recording.present.copy()
    for key in look.fields:
        seen &= ~np.isnan(fields[key]).reshape(shape)
    weights = np.broadcast_to(1.0, seen.size)
    if seen.all():
        return weights
    position = np.empty((*shape, len(axes)))
    for number, axis in enumerate(axes):
        position[..., number] = recording.variables[axis]
    sighted = seen | (recording.state != UNKNOWN) | np.isfinite(position).any(axis=-1)
    # An animal that is never detected, or never labelled, is no part of the group.
    unseen = _there(recording, sighted) & ~seen & seen.any(axis=0)
    if not unseen.any():
        return weights
    odds = _unseen_for_each_seen(look, recording.time, position, seen, unseen).ravel()
    return np.where(odds * CROWD < 1 - 1e-9, 1 + odds, np.nan)
