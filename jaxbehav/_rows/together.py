"""Make the processes agree on names and on counts. Each holds its own recordings."""

from collections import Counter

from .._data.recording import loaders_of
from .._data.tracks import Tracks
from .._errors import InputError, listing
from .._processes import Processes
from .totals import Sums, Totals


def with_common_names(tracks: Tracks, processes: Processes) -> Tracks:
    """The tracks with the states, variables and levels of all the processes."""
    if processes.size == 1 or not isinstance(tracks, Tracks):
        return tracks
    fields = (
        "states",
        "variables",
        "levels",
        "exact_times",
        "time_unit",
        "length_unit",
        "y_up",
        "keypoints",
        "same_animals",
        "from_frames",
        "shows_every_switch",
    )
    outlines = processes.share({field: getattr(tracks, field) for field in fields})
    names = Counter(
        name for own in processes.share(list(loaders_of(tracks.recordings))) for name in own
    )
    if repeated := [name for name, count in names.items() if count > 1]:
        raise InputError(
            f"More than one process holds the recording {listing(repeated)}, which would count it "
            "twice. Give each process its own files, and each recording its own name."
        )
    return Tracks.concat([*(Tracks((), **outline) for outline in outlines), tracks])


def _as_lists(totals: Totals) -> list:
    counters = totals.exposure, totals.switches, totals.examples, totals.dropped, totals.short_bouts
    return [*(list(own.items()) for own in (*counters, totals.moments)), totals.partly_seen]


def _from_lists(lists: list) -> Totals:
    exposure, switches, examples, dropped, short_bouts, moments, partly_seen = lists
    return Totals(
        Sums(exposure),
        Counter({tuple(pair): count for pair, count in switches}),
        {tuple(pair): places for pair, places in examples},
        Sums(dropped),
        Counter({tuple(key): count for key, count in short_bouts}),
        partly_seen,
        Sums({tuple(key): moment for key, moment in moments}),
    )


def merged(totals: Totals, processes: Processes) -> Totals:
    """The totals of all the processes."""
    if processes.size == 1:
        return totals
    total = Totals()
    for lists in processes.share(_as_lists(totals)):
        total.add(_from_lists(lists))
    return total
