"""idTracker: trajectories.txt and trajectories.mat."""

import numpy as np

from ..._data.tracks import Tracks
from ..._errors import InputError
from .. import arrays, frame_rates, hdf5, positions
from ..arrays import read_mat
from ..source import Source
from ..tables.headers import columns_by_key, key


def _header(source: Source) -> int | None:
    return source.header(lambda row: {"x1", "y1", "probid1"} <= set(map(key, row)))


def detect(source: Source) -> bool:
    if source.kind == "hdf5":
        item = hdf5.member(source.content, "trajectories")
        return item is not None and "MATLAB_class" in item.attrs
    return source.kind == "mat" or _header(source) is not None


def read(source: Source) -> Tracks:
    points, probability = _read_table(source) if source.kind == "table" else _read_matlab(source)
    position = position_of(source, points, probability)
    clock = frame_rates.frame_times(source, np.arange(len(points)))
    animals = [str(number + 1) for number in range(points.shape[1])]
    return positions.from_grid(source, clock, animals, position, **positions.IMAGE)


def position_of(source: Source, points: np.ndarray, probability: object) -> dict[str, np.ndarray]:
    """Combine trajectories with the probabilities of their identities. idtracker.ai has both."""
    if points.ndim != 3:
        raise InputError(
            f"Expected frames × animals × 2, but the shape is {points.shape}. "
            "For columns of x y pairs, give format='xy'."
        )
    if probability is None or not source.options.min_confidence:
        return positions.one_position(source, points[:, :, None])
    confidence = arrays.floats(probability, "probabilities")
    if confidence.size != points[..., 0].size:
        raise InputError("Its probabilities do not match its trajectories in size.")
    confidence = confidence.reshape(*points.shape[:2], 1)
    return positions.one_position(source, points[:, :, None], confidence)


def _read_table(source: Source) -> tuple[np.ndarray, np.ndarray]:
    header = _header(source)
    if header is None:
        raise InputError("It lacks idTracker's columns X1, Y1 and ProbId1.")
    table = source.table_below(header)
    places = columns_by_key(table.names)
    animals = []
    while f"x{len(animals) + 1}" in places:
        names = [f"{field}{len(animals) + 1}" for field in ("x", "y", "probid")]
        if not all(name in places for name in names):
            raise InputError(f"Animal {len(animals) + 1} lacks its Y or ProbId column.")
        animals.append([table.numbers(places[name]) for name in names])
    values = np.array(animals).transpose(2, 0, 1)
    return values[..., :2], values[..., 2]


def _read_matlab(source: Source) -> tuple[np.ndarray, np.ndarray | None]:
    names = ("trajectories", "probtrajectories")
    if source.kind == "hdf5":
        # MATLAB writes its axes in reverse.
        held = {n: hdf5.read_array(source.content, n).T for n in names if n in source.content}
    else:
        held = read_mat(source.path.read_bytes())
    if names[0] not in held:
        raise InputError("It has no array called 'trajectories', as idTracker's files do.")
    return arrays.floats(held[names[0]], names[0]), held.get(names[1])
