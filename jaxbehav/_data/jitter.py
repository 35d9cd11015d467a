"""A tracker's jitter: the noise in a position, from third differences."""

import numpy as np
from jaxtyping import Float

# The third difference of independent noise has this many times its variance: 1 + 9 + 9 + 1.
_VARIANCE_RATIO = 20


def jitter(positions: Float[np.ndarray, "... time"], sd_per_median: float = 1.48) -> float:
    """Estimate the standard deviation of the noise, or NaN if no four positions are in a row.

    A smooth path has hardly any third difference, and the median ignores jumps. `sd_per_median` is
    the standard deviation of a normal variable over the median of its absolute value.
    """
    sizes = np.abs(np.diff(positions, 3))
    sizes = sizes[np.isfinite(sizes)]
    return sd_per_median * float(np.median(sizes)) / _VARIANCE_RATIO**0.5 if sizes.size else np.nan
