"""Make the processes of a processes agree on names and on counts. Each holds its own recordings."""

from collections import Counter

from .._data.recording import loaders_of
from .._data.tracks import Tracks
from .._errors import InputError, listing
from .._processes import Processes
from .plan import Totals


def with_common_names(tracks: Tracks, processes: Processes) -> Tracks:
    """The tracks with the states, variables and levels of the whole processes."""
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


def merged(totals: Totals, processes: Processes) -> Totals:
    if processes.size == 1:
        return totals
    total = Totals()
    switches = [(pair, count, totals.examples[pair]) for pair, count in totals.switches.items()]
    for exposure, switched, dropped, short in processes.share(
        (list(totals.exposure.items()), switches, totals.dropped, list(totals.short_bouts.items()))
    ):
        total.short_bouts.update({tuple(key): count for key, count in short})
        total.exposure.update(dict(exposure))
        total.dropped.update(dropped)
        for (source, target), count, examples in switched:
            total.switches[source, target] += count
            total.examples.setdefault((source, target), examples)
    return total
