"""Who is whose neighbour in recorded data."""

import numpy as np
import scipy

from .._model.scene import other_animals

# Below this many animals, looking at all of them is quicker than a tree.
LIST_FROM = 24


def room_for(count: int) -> int:
    """Places for neighbours come in few sizes, so that groups of many sizes compile few kernels."""
    return max(count, 1) if count <= 4 else 1 << (count - 1).bit_length()


def all_others(animal: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """For these animals of a group, the others' numbers and which places are in use."""
    room = room_for(count - 1)
    index = np.resize(other_animals(count), (room, count))[:, animal]
    return index, np.broadcast_to((np.arange(room) < count - 1)[:, None], index.shape)


def within(positions: np.ndarray, reach: float) -> np.ndarray:
    """From rows × animals × axes, the animals within reach as k × rows × animals. -1 is none."""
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
