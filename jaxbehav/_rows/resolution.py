"""Whether rows with exact times lie close enough to follow the variables that a model reads.

Between two rows a variable is taken to go straight. If the rows stand at the switches, as in scored
bouts, that ties its value to the outcome. The error is small only if it changes little in a bout.
A variable that is on or off does not go straight at all, so its rows must be close in any case.
"""

import numpy as np

from .._data.hours import TIME_OF_DAY
from .._data.recording import UNKNOWN, Recording, next_rows
from .intervals import Frames
from .plan import Plan
from .totals import Totals

# Of all the recordings together, and at least of each.
_CELLS_SAMPLED, _LEAST_SAMPLED = 100_000, 2000


def _is_on_or_off(values: np.ndarray) -> bool:
    """A few rows may have been interpolated."""
    return bool(np.isin(values, (values.min(), values.max())).mean() > 0.95)


def add_moments(
    recording: Recording, recordings: int, frames: Frames, plan: Plan, totals: Totals
) -> None:
    """From the animals' own rows, before any are filled in for them. See `Totals.moments`."""
    keys = plan.reads.all & set(plan.names.variables) - ({TIME_OF_DAY} if frames.hour else set())
    time, state = recording.time, recording.state
    if not keys or len(time) < 2:
        return
    stride = min(state.size // max(_CELLS_SAMPLED // recordings, _LEAST_SAMPLED) + 1, len(time))
    rows = np.arange(0, len(time) - stride + 1, stride)
    rows += np.random.default_rng(0).integers(stride, size=len(rows))
    after = next_rows(recording)[rows]
    length, source = time[after] - time[rows, None], state[rows]
    target = np.take_along_axis(state, after, axis=0)
    usable = (np.minimum(source, target) != UNKNOWN) & (length <= frames.longest_step)
    usable &= length > 0
    if not usable.any():
        return
    rate = ((source != target)[usable].sum() + 1) / length[usable].sum()
    # An interval matters as far as it is likely to have a switch at both ends.
    between_switches = np.minimum(rate * length, 1) ** 2
    for key in keys:
        values = recording.variables[key]
        first, last = values[rows], np.take_along_axis(values, after, axis=0)
        leap = (last - first) ** 2
        known = usable & np.isfinite(leap)
        if known.any() and _is_on_or_off(first[known]):
            # A leap errs in the first order of the spacing, and a smooth change in the second.
            leap *= 1 + 3 * between_switches
        else:
            leap *= between_switches
        if key in plan.codes:
            # A category holds until its next row, which is right if that row is there for it.
            leap *= source != target
        for order, own in enumerate((1, (first + last) / 2, (first**2 + last**2) / 2, leap / 2)):
            sums = np.bincount(source[known], (stride * length * own)[known])
            for code, total in enumerate(sums.tolist()):
                totals.moments[key, code, order] += total
