"""Tracks as paths, as an ethogram and as a film."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from .._data.arenas import Arena
from .._data.recording import Recording, gap_limit, next_rows, skipping_failed
from .._data.tracks import Tracks
from .._errors import InputError, require_count, require_positive, unknown
from . import _layout
from ._layout import (
    GREY,
    UNKNOWN_COLOR,
    UPRIGHT,
    linked,
    plain,
    require,
    state_colors,
    unit_of,
    with_unit,
)

if TYPE_CHECKING:
    from matplotlib.animation import FuncAnimation
    from matplotlib.axes import Axes

_MOST_ROWS = 60


def _chosen(data: Tracks, recording: Any, animals: Any) -> tuple[Recording, list[int]]:
    chosen = (data if recording is None else data.select([recording])).recordings[0]
    names = chosen.animals if animals is None else [str(a) for a in np.atleast_1d(animals)]
    place = {name: index for index, name in enumerate(chosen.animals)}
    for name in names:
        if name not in place:
            raise InputError(unknown("animal", name, chosen.animals))
    return chosen, [place[name] for name in names]


def _coordinates(data: Tracks, x: str | None, y: str | None) -> tuple[str, str]:
    numeric = [name for name in data.variables if name not in data.levels]
    if x is None and y is None and {"x", "y"} <= set(numeric):
        return "x", "y"
    if y is None and not numeric:
        raise InputError("These tracks have no coordinates. plot.ethogram shows their states.")
    x, y = x or "time", y or numeric[0]
    for name in (x, y):
        if name not in ("time", *numeric):
            raise InputError(unknown("numeric variable", name, ["time", *numeric]))
    return x, y


def _values(recording: Recording, name: str) -> np.ndarray:
    if name == "time":
        return np.broadcast_to(recording.time[:, None], recording.state.shape)
    return recording.variables[name]


def _axis(given: "Axes | None", width: float, height: float) -> "Axes":
    ax = _layout.axis_or_new(given, width, height)
    if given is None:
        # Shrinking the box to equal scales can push the labels off the figure.
        ax.set_adjustable("datalim")
    return ax


def _legend(ax: "Axes", colors: dict[str, str], grow: bool) -> None:
    from matplotlib.patches import Patch

    if colors:
        _layout.legend_beside(
            ax, {name: Patch(color=color) for name, color in colors.items()}, grow
        )


def _frame(ax: "Axes", data: Tracks, names: Sequence[str], arena: Arena | None) -> None:
    """The labels, the walls, and equal scales for a plane."""
    x, y = (unit_of(name, data.time_unit, data.length_unit) for name in names)
    ax.set(xlabel=with_unit(names[0], x), ylabel=with_unit(names[1], y, UPRIGHT))
    if arena is not None:
        require(arena, Arena, "tracks", "a Circle, Rectangle, Polygon or Ring as arena")
        if tuple(names) != ("x", "y"):
            raise InputError("An arena can only be drawn in the plane of x and y.")
        for wall in arena.outline():
            ax.plot(*wall.T, color="black", linewidth=1)
    if set(names) <= {"x", "y", "z"}:
        ax.set_aspect("equal")
        # Map coordinates have many digits, and would run into each other.
        ax.locator_params(axis="x", nbins=5)
    if names[1] == "y" and data.y_up is False and not ax.yaxis_inverted():
        ax.invert_yaxis()


def tracks(
    tracks: Tracks,
    *,
    x: str | None = None,
    y: str | None = None,
    arena: Arena | None = None,
    recording: Any = None,
    animals: Any = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """The paths of one recording, by default the first, coloured by state. Holes are not bridged.

    Args:
        x: The variable across. It is x by default, or else time.
        y: The variable up, by default y. With `y` alone, or for tracks that have no x and y, a
            variable is drawn against time.
        animals: One animal's label, or several. By default, all.

    Examples:
        >>> pair = {"state": "passive", "x": [-3, 3], "y": 0, "speed": 5, "heading": [1, 2]}
        >>> fish = jb.simulate(jb.examples.fish(), pair, duration=60, dt=0.04, key=0)
        >>> ax = jb.plot.tracks(fish, arena=jb.examples.fish().arena)
    """
    require(tracks, Tracks, "tracks", "Tracks")
    names, (chosen, columns) = _coordinates(tracks, x, y), _chosen(tracks, recording, animals)
    is_new, ax = ax is None, _axis(ax, *((7.2, 2.8) if names[0] == "time" else (5.2, 4.8)))
    if names[0] != "time":
        chosen = skipping_failed(chosen, keep_labeled=False)
    after = next_rows(chosen)[:, columns]
    step = chosen.time[after] - chosen.time[:, None]
    joined = (step > 0) & ~(step > gap_limit(chosen, tracks.exact_times, None))
    starts = [_values(chosen, name)[:, columns] for name in names]
    ends = [np.take_along_axis(start, after, axis=0) for start in starts]
    joined &= np.isfinite(starts).all(axis=0) & np.isfinite(ends).all(axis=0)
    colors = state_colors(tracks.states)
    layers = [(-1, UNKNOWN_COLOR if colors else GREY)]
    layers += [(tracks.states.index(name), color) for name, color in colors.items()]
    for code, color in layers:
        here = joined & (chosen.state[:, columns] == code)
        if here.any():
            gaps = np.full(here.sum(), np.nan)
            path = (
                np.column_stack([start[here], end[here], gaps]).ravel()
                for start, end in zip(starts, ends, strict=True)
            )
            width = 1.5 if joined.sum() < 5000 else 0.8
            ax.plot(*path, color=color, linewidth=width, solid_capstyle="round")
            if code < 0 and colors:
                colors = colors | {"(unknown)": color}
    _frame(ax, tracks, names, arena)
    _legend(ax, colors, is_new)
    if len(tracks.recordings) > 1:
        ax.set_title(plain(f"recording {chosen.name}", 50), fontsize="medium")
    return ax


def ethogram(tracks: Tracks, *, ax: "Axes | None" = None) -> "Axes":
    """The state of each animal over time, for the first 60 animals. Unknown time is blank.

    `tracks.select` picks recordings, or a stretch of time.

    Examples:
        >>> pair = {"state": "stop", "z": [0.0, 1.0]}
        >>> tracks = jb.simulate(jb.examples.ants(), pair, duration=2000, dt=0.1, key=0)
        >>> ax = jb.plot.ethogram(tracks.select(end=60))
    """
    from matplotlib.collections import PolyCollection

    require(tracks, Tracks, "ethogram", "Tracks")
    if not tracks.states:
        raise InputError("These tracks have no states. Set them with label_bursts or tracks.label.")
    everyone = [(r.name, animal) for r in tracks.recordings for animal in r.animals]
    rows = {key: row for row, key in enumerate(everyone[:_MOST_ROWS])}
    shown = tracks.select(list(dict.fromkeys(name for name, _ in rows)))
    bouts, colors = shown.bouts(), state_colors(tracks.states)
    keys = zip(bouts["recording"], bouts["animal"], strict=True)
    row = np.array([rows.get(key, np.nan) for key in keys], dtype=float)
    several = len(shown.recordings) > 1
    labels = [plain(linked(key, "/", 40) if several else key[1], 40, 2) for key in rows]
    is_new, ax = ax is None, _layout.axis_or_new(ax, 8.2, 1.2 + _layout.rows_height(labels))
    for state, color in colors.items():
        here = (bouts["state"] == state).to_numpy() & ~np.isnan(row)
        times = bouts.loc[here, ["start", "end", "end", "start"]].to_numpy(dtype=float)
        corners = np.stack([times, row[here, None] + [[-0.4, -0.4, 0.4, 0.4]]], axis=-1)
        ax.add_collection(PolyCollection(list(corners), facecolors=color, linewidths=0))
    ax.margins(x=0)
    ax.autoscale_view()
    _layout.name_rows(ax, labels)
    ax.set_ylabel("recording / animal" if several else "animal")
    ax.set_xlabel(with_unit("time", tracks.time_unit))
    if len(everyone) > len(rows):
        ax.set_title(f"the first {len(rows)} of {len(everyone):,} animals", fontsize="medium")
    _legend(ax, colors, is_new)
    return ax


def animation(
    tracks: Tracks,
    *,
    arena: Arena | None = None,
    recording: Any = None,
    frames: int = 200,
    fps: float = 25,
    trail: int = 10,
    ax: "Axes | None" = None,
) -> "FuncAnimation":
    """A film of one recording, with each animal in the colour of its state.

    Keep the result in a variable. Its `save("film.gif")` writes it, and in a notebook
    `IPython.display.HTML(film.to_jshtml())` plays it.

    Args:
        frames: The most pictures to make. They are spread evenly over the recording.
        fps: The pictures shown in a second.
        trail: The length of each animal's trail, in pictures.

    Examples:
        >>> pair = {"state": "passive", "x": [-3, 3], "y": 0, "speed": 5, "heading": [1, 2]}
        >>> fish = jb.simulate(jb.examples.fish(), pair, duration=60, dt=0.04, key=0)
        >>> film = jb.plot.animation(fish, arena=jb.examples.fish().arena, frames=10)
        >>> film.save("fish.gif", writer="pillow")
    """
    from matplotlib.animation import FuncAnimation
    from matplotlib.collections import LineCollection

    require(tracks, Tracks, "animation", "Tracks")
    tracks._require("x", "y", purpose="plot.animation")
    chosen, _ = _chosen(tracks, recording, None)
    frames, trail = require_count("frames", frames), require_count("trail", trail, 0)
    interval, time = 1000 / require_positive("fps", fps), chosen.time
    moments = np.linspace(time[0], time[-1], min(frames, len(time)))
    rows = np.round(np.interp(moments, time, np.arange(len(time)))).astype(int)
    points = np.stack([chosen.variables["x"], chosen.variables["y"]], axis=-1)
    colors = state_colors(tracks.states)
    unlabeled = UNKNOWN_COLOR if colors else GREY
    palette = np.array([*(colors[state] for state in tracks.states), unlabeled])
    is_new, ax = ax is None, _axis(ax, 5.2, 4.8)
    ax.update_datalim(points.reshape(-1, 2))
    trails = LineCollection([], colors="0.75", linewidths=0.8, zorder=1)
    ax.add_collection(trails, autolim=False)
    dots = ax.scatter(*points[0].T, s=np.clip(1500 / len(chosen.animals), 4, 40), linewidths=0)
    _frame(ax, tracks, ("x", "y"), arena)
    ax.autoscale_view()
    _legend(ax, colors, is_new)
    clock = ax.set_title(" ", fontsize="medium", loc="left", parse_math=False)

    def draw(index: int) -> tuple[Any, ...]:
        row = rows[index]
        trails.set_segments(list(points[rows[max(index - trail, 0)] : row + 1].swapaxes(0, 1)))
        dots.set_offsets(points[row])
        dots.set_color(list(palette[chosen.state[row]]))
        clock.set_text(f"time {time[row]:,.2f} {tracks.time_unit or ''}")
        return trails, dots, clock

    draw(0)
    return FuncAnimation(_layout.figure_of(ax), draw, len(rows), interval=interval)
