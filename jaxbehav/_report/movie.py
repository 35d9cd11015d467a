"""The real and the simulated animals, moving side by side in an SVG that needs no script."""

import base64
from collections.abc import Iterator

import numpy as np
import pandas as pd

from .._data.arenas import Arena
from .._data.recording import usual_step
from .._data.tracks import Tracks
from .._data.wording import rounded
from .page import Picture, filled

_SIDE, _MARGIN = 400, 12
_MOST_FRAMES, _MOST_CELLS = 1500, 6000
# Of a recording that is not played in real time.
_FRAMES_A_SECOND = 20
_COLORS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9")


def _paths(tracks: Tracks, frames: int) -> np.ndarray:
    """As x + iy, by frame and animal. An animal that is lost stays where it was."""
    first = tracks.recordings[0]
    x, y = (pd.DataFrame(first.variables[axis][:frames]).ffill().bfill() for axis in "xy")
    paths = x.to_numpy() + 1j * y.to_numpy()
    return paths[:, np.isfinite(paths).all(axis=0)]


def _points(points: np.ndarray, between: str) -> str:
    return between.join(f"{point.real:.1f},{point.imag:.1f}" for point in points)


def _animals(paths: np.ndarray) -> Iterator[dict[str, str]]:
    """Each points along its last few steps, and keeps its direction while it rests."""
    stride = np.roll(paths, -2, axis=0) - np.roll(paths, 2, axis=0)
    stride[:2] = stride[-2:] = 0
    angles = pd.DataFrame(np.where(np.abs(stride) > 1.5, np.angle(stride), np.nan))
    degrees = np.degrees(np.unwrap(angles.ffill().bfill().fillna(0).to_numpy(), axis=0))
    for number, (path, turns) in enumerate(zip(paths.T, degrees.T, strict=True)):
        turned, color = ";".join(f"{turn:.0f}" for turn in turns), _COLORS[number % len(_COLORS)]
        yield {"places": _points(path, ";"), "angles": turned, "color": color}


def movie(real: Tracks, simulated: Tracks, arena: Arena | None) -> Picture:
    first = real.recordings[0]
    lengths = (len(tracks.recordings[0].time) for tracks in (real, simulated))
    frames = min(*lengths, _MOST_FRAMES, _MOST_CELLS // len(first.animals))
    groups = [_paths(tracks, frames) for tracks in (real, simulated)]
    walls = [wall[:, 0] + 1j * wall[:, 1] for wall in (arena.outline() if arena else ())]
    shown = np.concatenate([points.ravel() for points in walls or groups])
    middle = (shown.real.min() + shown.real.max() + 1j * (shown.imag.min() + shown.imag.max())) / 2
    scale = (_SIDE - 2 * _MARGIN) / (max(np.ptp(shown.real), np.ptp(shown.imag)) or 1.0)

    def on_page(points: np.ndarray) -> np.ndarray:
        return np.conj(points - middle) * scale + _SIDE * (0.5 + 0.5j)

    span, unit = usual_step(first) * (frames - 1), real.time_unit or "time units"
    is_live = unit == "s" and 5 < span < 120
    svg = filled(
        "movie.svg",
        side=_SIDE,
        seconds=f"{span if is_live else frames / _FRAMES_A_SECOND:.2f}",
        walls=[_points(on_page(wall), " ") for wall in walls],
        panels=zip(
            ("data", "simulated"), (_animals(on_page(paths)) for paths in groups), strict=True
        ),
    )
    caption = f"The first {rounded(span)} {unit} of each{', in real time' if is_live else ''}."
    return Picture(base64.b64encode(svg.encode()).decode(), 2 * _SIDE, caption, "svg+xml")
