"""DeepLabCut: CSV, and pandas' fixed and table layouts of H5, for one animal or many."""

import re
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING

import numpy as np

from ..._data.tracks import Tracks
from ..._errors import InputError, listing
from .. import arrays, frame_rates, hdf5, limits, pickles, positions
from ..guesses.body_parts import animals_among, require_one_body
from ..source import Source
from ..tables import cells
from ..tables.headers import key

if TYPE_CHECKING:
    import h5py

# Frame numbers, and the values under each (animal, keypoint, coordinate).
_Columns = dict[tuple[str, ...], np.ndarray]
# The labels of some columns, and their values.
_Block = tuple[Sequence[object], np.ndarray]
_Content = tuple[np.ndarray, _Columns]


def _header_rows(source: Source) -> dict[str, int]:
    levels = ("individuals", "bodyparts", "coords")
    return {
        key(cell): i
        for i, row in enumerate(source.head[:30])
        for cell in (row[0], row[-1])
        if key(cell) in levels
    }


def _frames_in(file: "h5py.Group") -> list["h5py.Group"]:
    groups = [hdf5.member(file, name) for name in list(file)[:100]]
    return [group for group in groups if group is not None and "pandas_type" in group.attrs]


def detect(source: Source) -> bool:
    if source.kind == "hdf5":
        return bool(_frames_in(source.content))
    rows = _header_rows(source)
    if not {"bodyparts", "coords"} <= rows.keys():
        return False
    # SimBA keeps these rows, but writes whole names such as Nose_x in the last.
    return not any(cell.endswith("_p") for cell in source.head[rows["coords"]])


def read(source: Source) -> Tracks:
    frames, columns = _read_h5(source) if source.kind == "hdf5" else _read_table(source)
    columns = _by_animal(source, columns)
    animals = list(dict.fromkeys(animal for animal, _, axis in columns if axis == "x"))
    if "single" in animals and len(animals) > 1:
        animals.remove("single")
        source.notes.add(
            "the unique body parts under 'single' are not an animal, and were left out."
        )
    parts = list(dict.fromkeys(p for a, p, axis in columns if axis == "x" and a in animals))
    axes = "xyz" if any(axis == "z" for _, _, axis in columns) else "xy"
    limits.check_columns(len(animals) * len(parts))
    limits.check_size(32 * len(frames) * len(animals) * len(parts))
    values = np.full((len(frames), len(animals), len(parts), len(axes) + 1), np.nan)
    for a, animal in enumerate(animals):
        for p, part in enumerate(parts):
            if ((animal, part, "x") in columns) != ((animal, part, "y") in columns):
                raise InputError(f"The body part {part!r} has only one of the columns x and y.")
            for c, axis in enumerate((*axes, "likelihood")):
                values[:, a, p, c] = columns.get((animal, part, axis), np.nan)
    points, likelihood = values[..., :-1], values[..., -1]
    _drop_padding(source, points, likelihood)
    position = positions.one_position(source, points, likelihood, parts)
    clock, image = frame_rates.frame_times(source, frames), positions.IMAGE if axes == "xy" else {}
    return positions.from_grid(source, clock, animals, position, **image)


def _by_animal(source: Source, columns: _Columns) -> _Columns:
    """A project for one animal can follow two that look different, as a_nose and b_nose."""
    names = [part for _, part, axis in columns if axis == "x" and ("0", part, "y") in columns]
    if len(names) < 2 or any(animal != "0" for animal, _, _ in columns):
        return columns
    places = np.array([[columns["0", name, axis] for axis in "xy"] for name in names])
    places = places.transpose(2, 0, 1)
    if (owners := animals_among(source, names, places)) is None:
        require_one_body(source, names, places, stated=True)
        return columns
    source.notes.add(
        f"its body parts were read as those of the animals {listing(dict(owners))}. If they are "
        "one animal's, give points='keypoints'.",
        loud=source.options.points is None,
    )
    renamed = {
        name: (str(animal), part) for name, (animal, part) in zip(names, owners, strict=True)
    }
    return {(*renamed.get(p, (a, p)), axis): values for (a, p, axis), values in columns.items()}


def _drop_padding(source: Source, points: np.ndarray, likelihood: np.ndarray) -> None:
    """Make the points missing that stand for "not detected"."""
    axes = np.moveaxis(points, -1, 0).copy()
    padded, zero = (axes == -1).all(axis=0), (axes == 0).all(axis=0)
    # The median filter spreads (-1, -1) to likely points, and turns it into (0, 0) at the ends.
    undetected = padded | (zero & (padded.any(axis=0) | ~(likelihood > 0.01)))
    if undetected.any():
        points[undetected] = np.nan
        source.notes.add(
            f"{undetected.sum():,} undetected points at (0, 0) or (-1, -1) are missing.",
            loud=bool((likelihood[undetected] > 0.01).any()),
        )


def _note_other_outputs(source: Source, axes: Iterable[str]) -> None:
    if others := [axis for axis in dict.fromkeys(axes) if re.fullmatch(r"[xyz]\d+", key(axis))]:
        source.notes.warn(
            f"the columns {listing(others)} are further candidates for each body part, and were "
            "left out. If they are other animals, track the video as a multi-animal project."
        )


def _labelled(labels: Sequence[Sequence[str]], values: Iterable[np.ndarray]) -> _Columns:
    """Index the columns by their last three labels. A file of one animal has no level for it."""
    columns = {}
    for (animal, part, axis), column in zip(labels, values, strict=True):
        place = (cells.name(animal), cells.name(part), key(axis))
        if place in columns:
            raise InputError(f"It has two columns for {place!r}. Keep the output of one scorer.")
        columns[place] = column
    return columns


def _read_table(source: Source) -> _Content:
    rows, head = _header_rows(source), source.sheet.head
    if not detect(source):
        raise InputError("It lacks DeepLabCut's header rows 'bodyparts' and 'coords'.")
    axes = head[rows["coords"]]
    index = [key(cell) for cell in axes].index("coords")

    def level(name: str) -> list[str]:
        if name not in rows:
            return ["0"] * len(axes)
        # A spreadsheet merges equal neighbours into one cell.
        row = (head[rows[name]] + [""] * len(axes))[: len(axes)]
        for column in range(1, len(row)):
            row[column] = row[column] or row[column - 1]
        return row

    labels = list(zip(level("individuals"), level("bodyparts"), axes, strict=True))
    wanted = [i for i, axis in enumerate(axes) if key(axis) in ("x", "y", "z", "likelihood")]
    if wanted and index > wanted[-1]:
        wanted.reverse()  # The sheet runs from right to left, and so does the order of animals.
    _note_other_outputs(source, axes)
    names = [f"{part} {axis}" for _, part, axis in labels]
    names[index] = "frame"
    skip = max(rows.values()) + 1
    names += [""] * (max(map(len, head[min(rows.values()) : skip])) - len(names))
    if skip < len(head) and len(head[skip]) == 1 and not cells.is_number(head[skip][0]):
        skip += 1  # pandas puts the name of the index in a row of its own.
    table = source.sheet.table(names, skip).without_empty_rows()
    frames = table.complete(index, table.numbers(index))
    return frames, _labelled([labels[i] for i in wanted], map(table.numbers, wanted))


def _read_h5(source: Source) -> _Content:
    groups = _frames_in(source.content)
    usual = [g for g in groups if g.name in ("/df_with_missing", "/tracks")]
    if len(usual or groups) != 1:
        raise InputError(f"Expected one pandas table in it, but there are {len(groups)}.")
    group = (usual or groups)[0]
    is_table = arrays.text(hdf5.read_attribute(group, "pandas_type")) == "frame_table"
    frames, blocks = _table_layout(group) if is_table else _fixed_layout(group)
    labels, values = [], []
    for names, block in blocks:
        for name in names:
            if not isinstance(name, tuple) or len(name) not in (3, 4):
                raise InputError(
                    "It is a pandas table without DeepLabCut's column levels. Load it with "
                    "pandas.read_hdf if you trust it, and pass the DataFrame."
                )
            labels.append(arrays.texts(list(name[1:] if len(name) == 4 else ("0", *name[1:]))))
        values.extend(arrays.floats(block, "values").reshape(len(frames), len(names)).T)
    _note_other_outputs(source, (axis for *_, axis in labels))
    return arrays.floats(frames, "frame index"), _labelled(labels, values)


def _table_layout(group: "h5py.Group") -> tuple[np.ndarray, list[_Block]]:
    rows = hdf5.read_array(group, "table")
    fields = [name for name in rows.dtype.names if name != "index"]
    labels = [hdf5.read_attribute(group["table"], f"{field}_kind") for field in fields]
    if not all(isinstance(pickled, bytes | np.void) for pickled in labels):
        raise InputError("The names of its columns are damaged. Copy or export it again.")
    blocks = zip(labels, fields, strict=True)
    return rows["index"], [(pickles.unpickle(bytes(names)), rows[field]) for names, field in blocks]


def _fixed_layout(group: "h5py.Group") -> tuple[np.ndarray, list[_Block]]:
    blocks = []
    for block in range(min(int(hdf5.read_attribute(group, "nblocks")), limits.MAX_COLUMNS)):
        levels = []
        depth = int(hdf5.read_attribute(group, f"block{block}_items_nlevels", 0))
        for level in range(min(depth, 5)):
            names = arrays.texts(hdf5.read_array(group, f"block{block}_items_level{level}"))
            codes = hdf5.read_array(group, f"block{block}_items_label{level}")
            limits.check_columns(len(codes))
            levels.append([names[code] for code in codes])
        values = hdf5.read_array(group, f"block{block}_values")
        blocks.append((list(zip(*levels, strict=True)) or [None], values))
    return hdf5.read_array(group, "axis1"), blocks
