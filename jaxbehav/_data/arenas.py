"""Arenas: the walls that covariates measure, and that tracks and simulated animals stay within."""

import abc
from collections.abc import Iterable, Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.core import eval_context
from jaxtyping import Array, ArrayLike

from .._errors import InputError, require_positive, warn
from .tracks import Tracks
from .wording import from_to

Point = tuple[float, float]
Wall = tuple[Array, Array, Array]


def _point(name: str, value: Iterable[float]) -> Point:
    try:
        x, y = (float(number) for number in value)
        if np.isfinite([x, y]).all():
            return x, y
    except (TypeError, ValueError):
        pass
    raise InputError(f"{name} must be two finite numbers, but it is {value!r}.")


class Arena(eqx.Module):
    """A region of the x–y plane."""

    @abc.abstractmethod
    def wall(self, x: ArrayLike, y: ArrayLike) -> Wall:
        """The distance to the nearest wall (negative outside), and its outward normal's x and y."""

    @abc.abstractmethod
    def outline(self) -> list[np.ndarray]:
        """The walls, as closed curves of points × 2."""

    @property
    def size(self) -> float:
        """The longer side of the bounding box."""
        return float(np.ptp(np.concatenate(self.outline()), axis=0).max())


def _polar(center: Point, x: ArrayLike, y: ArrayLike) -> Wall:
    dx, dy = jnp.asarray(x) - center[0], jnp.asarray(y) - center[1]
    central = (dx == 0) & (dy == 0)
    radius = jnp.sqrt(jnp.where(central, 1.0, dx**2 + dy**2))
    return jnp.where(central, 0.0, radius), jnp.where(central, 1.0, dx / radius), dy / radius


def _circle(center: Point, radius: float) -> np.ndarray:
    angle = np.linspace(0, 2 * np.pi, 181)
    return np.array(center) + radius * np.column_stack([np.cos(angle), np.sin(angle)])


class Circle(Arena):
    """A round arena.

    Examples:
        >>> tank = jb.Circle(center=(0, 0), radius=25)
    """

    center: Point = eqx.field(static=True)
    radius: float = eqx.field(static=True)

    def __init__(self, center: Sequence[float], radius: float) -> None:
        self.center = _point("center", center)
        self.radius = require_positive("radius", radius)

    def wall(self, x: ArrayLike, y: ArrayLike) -> Wall:
        radius, nx, ny = _polar(self.center, x, y)
        return self.radius - radius, nx, ny

    def outline(self) -> list[np.ndarray]:
        return [_circle(self.center, self.radius)]


class Ring(Arena):
    """The corridor between two circles.

    Examples:
        >>> corridor = jb.Ring(center=(0, 0), inner_radius=25, outer_radius=35)
    """

    center: Point = eqx.field(static=True)
    inner_radius: float = eqx.field(static=True)
    outer_radius: float = eqx.field(static=True)

    def __init__(self, center: Sequence[float], inner_radius: float, outer_radius: float) -> None:
        self.center = _point("center", center)
        self.inner_radius = require_positive("inner_radius", inner_radius)
        self.outer_radius = require_positive("outer_radius", outer_radius)
        if inner_radius >= outer_radius:
            raise InputError(f"inner_radius {inner_radius} must be below {outer_radius=}.")

    def wall(self, x: ArrayLike, y: ArrayLike) -> Wall:
        radius, nx, ny = _polar(self.center, x, y)
        outer, inner = self.outer_radius - radius, radius - self.inner_radius
        side = jnp.where(outer <= inner, 1.0, -1.0)
        return jnp.minimum(outer, inner), side * nx, side * ny

    def outline(self) -> list[np.ndarray]:
        return [_circle(self.center, self.outer_radius), _circle(self.center, self.inner_radius)]


def _polygon_wall(corners: np.ndarray, x: ArrayLike, y: ArrayLike) -> Wall:
    """`corners` is closed, and runs anticlockwise."""
    x, y = jnp.broadcast_arrays(x, y)
    per_edge = (2, *[1] * x.ndim, -1)
    ax, ay = corners[:-1].T.reshape(per_edge)
    ex, ey = np.diff(corners, axis=0).T.reshape(per_edge)
    px, py = x[..., None] - ax, y[..., None] - ay
    length = np.hypot(ex, ey)
    along = jnp.clip((px * ex + py * ey) / length**2, 0, 1)
    dx, dy = px - along * ex, py - along * ey
    nearest = jnp.argmin(dx**2 + dy**2, axis=-1, keepdims=True)
    crosses = ((py < 0) != (py < ey)) & (px < py * ex / np.where(ey == 0, 1.0, ey))
    side = jnp.where(crosses.sum(axis=-1) % 2 == 1, 1.0, -1.0)
    dx, dy = (jnp.take_along_axis(d, nearest, axis=-1)[..., 0] for d in (dx, dy))
    distance, ux, uy = _polar((0.0, 0.0), dx, dy)
    # On the wall the direction to it is lost in rounding, so the edge's own normal stands in.
    touching = distance < 1e-6 * length.max()
    nx = jnp.where(touching, jnp.ravel(ey / length)[nearest[..., 0]], -side * ux)
    ny = jnp.where(touching, jnp.ravel(-ex / length)[nearest[..., 0]], -side * uy)
    return side * distance, nx, ny


class Polygon(Arena):
    """An arena with straight walls through `vertices`, in either direction. It may be concave.

    Examples:
        >>> triangle = jb.Polygon([(0, 0), (30, 0), (15, 26)])
    """

    vertices: tuple[Point, ...] = eqx.field(static=True)

    def __init__(self, vertices: Sequence[Sequence[float]]) -> None:
        points = [_point("Each vertex", vertex) for vertex in vertices]
        points = [p for p, after in zip(points, points[1:] + points[:1], strict=True) if p != after]
        x, y = np.array(points).reshape(-1, 2).T
        area = np.sum(x * np.roll(y, -1) - y * np.roll(x, -1))
        if area == 0:
            raise InputError("A polygon needs at least three vertices that enclose an area.")
        self.vertices = tuple(points if area > 0 else points[::-1])

    def wall(self, x: ArrayLike, y: ArrayLike) -> Wall:
        return _polygon_wall(self.outline()[0], x, y)

    def outline(self) -> list[np.ndarray]:
        return [np.array([*self.vertices, self.vertices[0]])]


class Rectangle(Arena):
    """An arena with walls along the axes: `x` and `y` are each (low, high).

    Examples:
        >>> box = jb.Rectangle(x=(0, 40), y=(0, 30))
    """

    x: Point = eqx.field(static=True)
    y: Point = eqx.field(static=True)

    def __init__(self, x: Sequence[float], y: Sequence[float]) -> None:
        self.x, self.y = _point("x", x), _point("y", y)
        if self.x[0] >= self.x[1] or self.y[0] >= self.y[1]:
            raise InputError(f"x and y must each be (low, high), but they are {x} and {y}.")

    def wall(self, x: ArrayLike, y: ArrayLike) -> Wall:
        return _polygon_wall(self.outline()[0], x, y)

    def outline(self) -> list[np.ndarray]:
        (left, right), (low, high) = self.x, self.y
        return [np.array([(left, low), (right, low), (right, high), (left, high), (left, low)])]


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
