"""The mean of an animal's keypoints, which must not jump when one drops out or comes back."""

import numpy as np

_FRAMES_EASED = 10
_POINTS_AT_ONCE = 50_000


def center_of(points: np.ndarray) -> np.ndarray:
    """The mean in each frame, from frames × keypoints × axes.

    Of later frames it reads only the shape of the body when a keypoint is first seen.
    """
    seen = ~np.isnan(points[..., 0])
    if not (ever := seen.any(axis=0)).all():
        points, seen = points.compress(ever, axis=1), seen.compress(ever, axis=1)
    center = np.einsum("fka->fa", _completed(points, seen)) / seen.shape[1]
    # The posture may have changed unseen, and all that change would fall in one frame.
    changes = 1 + np.unique(np.flatnonzero(seen[1:] != seen[:-1]) // seen.shape[1])
    expected = _carried(center[changes - 1], points[changes - 1], points[changes])
    leaps = np.zeros_like(center)
    leaps[changes] = np.nan_to_num(center[changes] - expected)
    left = 1 - np.arange(1, _FRAMES_EASED) / _FRAMES_EASED
    return center - np.column_stack([np.convolve(axis, left)[: len(center)] for axis in leaps.T])


def extent_of(points: np.ndarray) -> np.ndarray:
    """The size of each pose along its longer axis."""
    return (np.fmax.reduce(points, axis=-2) - np.fmin.reduce(points, axis=-2)).max(axis=-1)


def _completed(points: np.ndarray, seen: np.ndarray) -> np.ndarray:
    """Each keypoint in every frame. While it is lost, the others carry it along."""
    last = np.where(seen, np.arange(len(seen))[:, None], np.argmax(seen, axis=0))
    last, completed = np.maximum.accumulate(last), points.copy()
    lost = np.flatnonzero(~seen & (seen.sum(axis=1, keepdims=True) >= 2))
    for some in np.array_split(lost, 1 + len(lost) * seen.shape[1] // _POINTS_AT_ONCE):
        now, part = np.divmod(some, seen.shape[1])
        then = last[now, part]
        completed[now, part] = _carried(points[then, part], points[then], points[now])
    return completed


def _carried(place: np.ndarray, then: np.ndarray, now: np.ndarray) -> np.ndarray:
    """Where a place on the body is now, if it moved and turned in x and y as the keypoints did.

    It is NaN unless two were seen both then and now, as one cannot show a turn.
    """
    both = ~np.isnan(then + now)
    count = np.einsum("nk->n", both[..., 0], dtype=float)[:, None]
    then, now = np.where(both, then, 0.0), np.where(both, now, 0.0)
    start, end = (np.einsum("nka->na", points) / count for points in (then, now))
    before = _in_plane(then) - _in_plane(start)[:, None]
    after = (_in_plane(now) - _in_plane(end)[:, None]) * both[..., 0]
    turn = np.angle(np.einsum("nk,nk->n", after, before.conj()))
    arm = place - start
    turned = _in_plane(arm) * np.exp(1j * turn)
    arm[:, 0], arm[:, 1] = turned.real, turned.imag
    return np.where(count >= 2, end + arm, np.nan)


def _in_plane(points: np.ndarray) -> np.ndarray:
    """x and y as one complex number."""
    return np.ascontiguousarray(points[..., :2]).view(complex)[..., 0]
