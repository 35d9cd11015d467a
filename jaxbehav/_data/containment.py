import equinox as eqx
import jax
import numpy as np
from jax.core import eval_context

from .._errors import InputError, warn
from .arenas import Arena
from .tracks import Tracks
from .wording import from_to

_POINTS, _RECORDINGS, _BLOCK = 2048, 32, 8192
_depth = eqx.filter_jit(lambda arena, x, y: arena.wall(x, y)[0])


def wall_depth(arena: Arena, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """The distance to the wall, in blocks of one size so that it compiles once."""
    blocks = (np.resize(axis, (-(-x.size // _BLOCK), _BLOCK)) for axis in (x, y))
    with jax.enable_x64(True), eval_context():
        depth = [np.asarray(_depth(arena, *block)) for block in zip(*blocks, strict=True)]
    return np.ravel(depth)[: x.size].reshape(x.shape)


def require_inside(arena: Arena, tracks: Tracks) -> None:
    """Refuse tracks that lie well outside the arena, and warn of ones that fill a speck of it."""
    tracks._require("x", "y", purpose="An arena")
    samples = []
    for recording in tracks.recordings[:: 1 + len(tracks.recordings) // _RECORDINGS]:
        stride = 1 + recording.state.size // _POINTS
        points = np.stack([recording.variables[axis][::stride].ravel() for axis in "xy"], axis=1)
        samples.append(points[np.isfinite(points).all(axis=1)])
    points = np.concatenate(samples)
    if not len(points):
        return
    outside = np.mean(wall_depth(arena, *points.T) < -0.03 * arena.size)
    (left, low), (right, high) = points.min(axis=0), points.max(axis=0)
    extent = (
        f"The tracks span x from {from_to(left, right)} and y from {from_to(low, high)}. "
        "Give arena= in the same units as these positions. In Python, mind any calibrate()."
    )
    if outside > 0.2:
        raise InputError(
            f"{outside:.0%} of the positions lie outside the arena {arena!r}. {extent}"
        )
    if outside > 0.02:
        warn(f"{outside:.0%} of the positions lie outside the arena {arena!r}. {extent}")
    elif 0 < max(right - left, high - low) < 0.1 * arena.size and len(points) > _POINTS / 2:
        warn(f"The animals keep to a small part of the arena {arena!r}. {extent}")
