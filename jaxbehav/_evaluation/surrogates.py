"""Neighbours that cannot have had any effect: moved in time, or from other recordings."""

import collections
import math
from typing import NamedTuple

import numpy as np

from .._data.tracks import Tracks
from .._errors import InputError
from .._rows.intervals import frames_of
from .._rows.plan import Plan


class Arrangement(NamedTuple):
    """Made-up groups. Animals are numbered through all recordings."""

    # The first animal of the recording whose place each animal takes, and who takes each place.
    home: np.ndarray
    occupant: np.ndarray
    # How far each animal's clock is turned in each stretch of its recording, as a share of that.
    turn: np.ndarray


class NeighborPool:
    """What can be read of every animal as a neighbour, at any time."""

    def __init__(self, tracks: Tracks, plan: Plan) -> None:
        frames = [frames_of(r, plan, tracks.exact_times) for r in tracks.recordings]
        self.fields = {
            key: np.concatenate([each.fields[key] for each in frames]) for key in plan.reads.other
        }
        recordings = [each.recording for each in frames]
        self.present = np.concatenate(
            [
                np.ones(r.state.size, bool) if r.present is None else r.present.ravel()
                for r in recordings
            ]
        )
        self.sizes = np.array([len(r.animals) for r in recordings])
        rows = np.array([len(r.time) for r in recordings])
        self.first_animal, self.first_row, self.first_cell = (
            np.cumsum(counts) - counts for counts in (self.sizes, rows, rows * self.sizes)
        )
        self.recording_of = np.repeat(np.arange(len(rows)), self.sizes)
        # The recordings lie end to end on one clock, each with one more step for its last row.
        spans = np.array([r.time[-1] - r.time[0] for r in recordings])
        self.spans = np.where(rows > 1, spans * rows / np.maximum(rows - 1, 1), 1.0)
        self.starts = np.cumsum(self.spans) - self.spans
        self.clock = np.concatenate(
            [r.time - r.time[0] + start for r, start in zip(recordings, self.starts, strict=True)]
        )

    def as_recorded(self) -> Arrangement:
        animals = np.arange(self.sizes.sum())
        return Arrangement(self.first_animal[self.recording_of], animals, 0.0 * animals[:, None])

    def shifted(self, random: np.random.Generator, stretches: int = 1) -> Arrangement:
        """Small shifts are drawn too: leaving them out would make the p-value too small."""
        return self.as_recorded()._replace(turn=random.random((self.sizes.sum(), stretches)))

    def mixed(self, random: np.random.Generator) -> Arrangement:
        """Each place in a group is dealt anew among the recordings with as many animals."""
        home, occupant, turn = self.as_recorded()
        size = self.sizes[self.recording_of]
        kind = size * size.max() + occupant - home
        places = np.argsort(kind, kind="stable")
        animals = np.lexsort((random.random(len(kind)), kind))
        occupant[places], home[animals] = animals, home[places]
        return Arrangement(home, occupant, turn)

    def _mixing(self) -> tuple[float, int]:
        """The log of the ways to mix the recordings, and how many of them cannot take part."""
        counts = collections.Counter(size for size in self.sizes.tolist() if size > 1)
        ways = sum((size - 1) * math.lgamma(count + 1) for size, count in counts.items())
        return ways, sum(count == 1 for count in counts.values())

    def mixes_well(self) -> bool:
        """Whether mixing can give a small p-value. In a few recordings, many animals stay put."""
        ways, alone = self._mixing()
        return ways > math.log(1000) and not alone and len(self.sizes) >= 5

    def mixing_notes(self) -> list[str]:
        ways, alone = self._mixing()
        if not ways:
            raise InputError(
                'against="recordings" needs two or more recordings with the same number of '
                'animals. Use against="shifts".'
            )
        notes = []
        if alone:
            notes.append(
                f"{alone} recording(s) share their group size with no other, and were not mixed."
            )
        if ways < math.log(100):
            notes.append(
                f"These recordings can be mixed in only {math.exp(ways):.0f} ways, so the p-value "
                f'cannot fall much below {math.exp(-ways):.2g}. Use against="shifts".'
            )
        return notes

    def neighbors(
        self, number: np.ndarray, cell: np.ndarray, arrangement: Arrangement
    ) -> tuple[dict[str, np.ndarray], np.ndarray]:
        """The neighbours' fields and presence, for animals in these cells of these recordings."""
        size = self.sizes[number]
        row, place = np.divmod(cell, size)
        me = self.first_animal[number] + place
        step = np.arange(1, int(self.sizes.max()))[:, None]
        other_place = (place + step) % size
        other = arrangement.occupant[arrangement.home[me] + other_place]
        donor = self.recording_of[other]
        elapsed = self.clock[self.first_row[number] + row] - self.starts[number]
        # The nudge keeps rounding from finding the row before.
        elapsed, stretches = elapsed + 8 * np.spacing(self.clock[-1]), arrangement.turn.shape[1]
        stretch = np.minimum(elapsed * stretches // self.spans[number], stretches - 1).astype(int)
        length = self.spans[donor] / stretches
        turn = (arrangement.turn[other, stretch] - arrangement.turn[me, stretch]) * length
        time = stretch * length + (elapsed + turn) % length
        rows = np.searchsorted(self.clock, self.starts[donor] + time, side="right") - 1
        cells = self.first_cell[donor] + (rows - self.first_row[donor]) * size + other_place
        cells = np.minimum(cells, len(self.present) - 1)
        fields = {key: values[cells] for key, values in self.fields.items()}
        return fields, (step < size) & self.present[cells]
