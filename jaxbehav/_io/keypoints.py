"""The mean of an animal's keypoints, which must not jump when one drops out or comes back."""

import numpy as np

_FRAMES_EASED = 10


def center_of(points: np.ndarray) -> np.ndarray:
    """The mean in each frame, from frames × keypoints × axes.

    Of later frames it reads only the shape of the body when a keypoint is first seen.
    """
    seen = ~np.isnan(points[..., 0])
    parts = np.flatnonzero(seen.any(axis=0)).tolist()
    if not parts:
        return points[:, 0]
    center = np.mean([_followed(points, part) for part in parts], axis=0)
    # The posture may have changed unseen, and all that change would fall in one frame.
    changes = 1 + np.flatnonzero((seen[1:] != seen[:-1]).any(axis=1))
    expected = _carried(center[changes - 1], points[changes - 1], points[changes])
    leap = np.nan_to_num(center[changes] - expected)
    for since in range(_FRAMES_EASED):
        inside = changes + since < len(center)
        center[changes[inside] + since] -= (1 - (since + 1) / _FRAMES_EASED) * leap[inside]
    return center


def _followed(points: np.ndarray, part: int) -> np.ndarray:
    """One keypoint in every frame. While it is lost, the others carry it along."""
    place = points[:, part].copy()
    seen = ~np.isnan(place[:, 0])
    last = np.maximum.accumulate(np.where(seen, np.arange(len(seen)), np.argmax(seen)))[~seen]
    place[~seen] = _carried(place[last], points[last], points[~seen])
    return place


def _carried(place: np.ndarray, then: np.ndarray, now: np.ndarray) -> np.ndarray:
    """Where a place on the body is now, if it moved and turned in x and y as the keypoints did.

    It is NaN unless two were seen both then and now, as one cannot show a turn.
    """
    both = ~np.isnan(then[..., :1] + now[..., :1])
    count = both.sum(axis=1)
    start, end = (own.sum(axis=1, where=both) / count for own in (then, now))
    before, after = (
        np.where(both, own - middle[:, None], 0.0)[..., :2] @ [1, 1j]
        for own, middle in ((then, start), (now, end))
    )
    turn = np.angle((after * before.conj()).sum(axis=1))
    arm = place - start
    turned = (arm[:, :2] @ [1, 1j]) * np.exp(1j * turn)
    arm[:, 0], arm[:, 1] = turned.real, turned.imag
    return np.where(count >= 2, end + arm, np.nan)
