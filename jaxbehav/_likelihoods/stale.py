"""Which covariates go stale, if they are held through a long gap between two rows."""

from collections.abc import Collection

import numpy as np

from .._data.recording import Recording
from .._model.animal import CHANCE, CLOCKS, PREVIOUS


def goes_stale(keys: Collection[str], recording: Recording) -> bool:
    """Whether any of these fields ever changes for one animal.

    The two ends of a gap cannot tell: the light is the same before a night and after it.
    """
    for key in (key.removeprefix(PREVIOUS) for key in keys):
        if key in (*CLOCKS, "state") or key.startswith(CHANCE):
            return True
        values = recording.variables.get(key)
        if values is not None and (np.fmax.reduce(values) > np.fmin.reduce(values)).any():
            return True
    return False
