"""Steps that are too fast to be real: tracking errors, and exchanged identities."""

import numpy as np

from .stretches import Stretches

_TIMES_FAST, _FAST_QUANTILE, _TIMES_NEARBY = 2.0, 0.95, 3.0
# Whole pixels give ties, which rounding must not decide.
_MARGIN = 1 + 1e-6


def step_speeds(line: Stretches, position: np.ndarray) -> np.ndarray:
    """The speed from each cell to the next, or NaN at a break. `position` is axes × cells."""
    length, joined = np.linalg.norm(np.diff(position, axis=1), axis=0), line.joined
    return np.where(joined, length / np.where(joined, np.diff(line.time), 1.0), np.nan)


def find_jumps(
    line: Stretches, speed: np.ndarray, max_speed: float | None, causal: bool = False
) -> np.ndarray:
    """Which steps are jumps. Without `max_speed`, a sustained sprint is spared."""
    if max_speed is not None:
        return speed > max_speed
    if not (speed > 0).any():
        return np.zeros(len(speed), bool)
    jump = speed > _TIMES_FAST * _MARGIN * np.quantile(speed[speed > 0], _FAST_QUANTILE)
    suspects = np.flatnonzero(jump)
    around = suspects[:, None] + (np.arange(-4, 1) if causal else np.arange(-2, 3))
    around = np.clip(around, 0, len(speed) - 1)
    same = line.number[around] == line.number[suspects, None]
    if suspects.size:
        usual = np.nanmedian(np.where(same, speed[around], np.nan), axis=1)
        jump[suspects] = speed[suspects] > _TIMES_NEARBY * _MARGIN * usual
    return jump
