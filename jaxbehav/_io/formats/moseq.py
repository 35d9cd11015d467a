"""keypoint-MoSeq's results.h5: a group for each recording, whose syllables are the states."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ..._data.tracks import Tracks
from ..._errors import InputError, listing
from .. import arrays, frame_rates, hdf5, limits, positions
from ..source import Source

if TYPE_CHECKING:
    import h5py

# Early versions kept the numbering by frequency, which their plots show, beside the raw one.
_SYLLABLES = ("syllable", "syllables_reindexed", "syllables")


def _syllable_field(item: Any) -> str | None:
    import h5py

    is_group = isinstance(item, h5py.Group)
    return next((name for name in _SYLLABLES if is_group and name in item), None)


def detect(source: Source) -> bool:
    if source.kind != "hdf5":
        return False
    return any(_syllable_field(hdf5.member(source.content, name)) for name in source.content)


def read(source: Source) -> Tracks:
    if not detect(source):
        raise InputError("It has no group with 'syllable', as keypoint-MoSeq's results.h5 has.")
    tables, others, size = [], [], 0
    for name in source.content:
        group = hdf5.member(source.content, name)
        if field := _syllable_field(group):
            tables.append(_recording(source, name, group, field))
            size += 8 * tables[-1].size
            limits.check_expansion(size, source.content.id.get_filesize())
        else:
            others.append(name)
    if others:
        source.notes.warn(f"{listing(others)} hold no syllables, and were skipped.")
    table = pd.concat(tables, ignore_index=True)
    clock = frame_rates.frame_times(source, table.pop("frame").to_numpy())
    return positions.from_rows(source, clock, {str(name): table[name] for name in table})


def _recording(source: Source, name: str, group: "h5py.Group", field: str) -> pd.DataFrame:
    syllables = arrays.floats(hdf5.read_array(group, field), f"{name}/{field}")
    if syllables.ndim != 1 or not syllables.size or (syllables % 1 > 0).any():
        raise InputError(
            f"Its '{name}/{field}' is not a whole number for each frame. Extract the results again."
        )
    if field != "syllable":
        source.notes.add(f"the states are its {field!r}.")

    def per_frame(variable: str, axes: int) -> np.ndarray:
        values = arrays.floats(hdf5.read_array(group, variable), f"{name}/{variable}")
        if values.ndim != axes or len(values) != len(syllables):
            raise InputError(
                f"Its '{name}/{variable}' has the shape {values.shape}, but there are syllables "
                f"for {len(syllables):,} frames. Extract the results again."
            )
        return values

    columns = {"recording": name, "frame": np.arange(len(syllables))}
    columns["state"] = np.where(syllables < 0, np.nan, syllables)
    if "centroid" in group:
        columns |= positions.one_position(source, per_frame("centroid", 2)[:, None])
    if "heading" in group:
        columns["heading"] = per_frame("heading", 1)
    return pd.DataFrame(columns)
