"""The telegraph process (Goldstein 1951): an angle that turns at speed ω and reverses at rate γ.

The closed forms solve the tumble's advection-reaction equations, summed over the two directions.
γ and ω are estimated from net turns and durations by the generalised method of moments. Without
noise the turn has atoms at ±ωτ, where its likelihood is singular. Its Fourier modes are smooth in
γ and ω, ignore whole turns, and take noise in the angles as one more factor.
"""

import numpy as np
from scipy.optimize import least_squares
from scipy.special import chdtrc, i0e, i1e

_AGES, _SHARES, _POINTS = 256, 1024, 2001
_MODES = np.arange(1, 5)
# Added to each mode's variance, so that the shortest tumbles do not get all the weight.
_VARIANCE_FLOOR = 3e-3
_SEARCHED = 1500
_REWEIGHTINGS = 2
_LOG_BOUND = 9.0


def mean_cosine(rate: float, speed: np.ndarray | float, time: np.ndarray) -> np.ndarray:
    """E cos(turn) after `time`. For the k-th mode, give k times the speed."""
    root = np.sqrt(rate**2 - np.square(speed) + 0j)
    root = np.where(root == 0, 1e-9 * rate, root)
    # In this form no exponential grows, however long the tumble.
    slow, gap = np.exp(-np.square(speed) / (root + rate) * time), -np.expm1(-2 * root * time)
    return (slow * (1 + (rate / root - 1) * gap / 2)).real


def _scaled_quantiles(reversals: float, shares: np.ndarray) -> np.ndarray:
    """Quantiles of turn / (ω t), where γ t is `reversals`. No reversal at all gives ±1."""
    edges = np.linspace(-1, 1, _POINTS) * min(1.0, 8 / np.sqrt(reversals))
    root = np.sqrt(1 - ((edges[1:] + edges[:-1]) / 2) ** 2)
    height = np.exp(reversals * (root - 1)) * (i0e(reversals * root) + i1e(reversals * root) / root)
    atom = np.exp(-reversals) / 2
    below = atom + (1 - 2 * atom) * np.r_[0, height.cumsum()] / height.sum()
    return np.interp(shares, below, edges)


class TurnQuantiles:
    """The quantiles of the net turn, tabulated once for all times up to `longest`."""

    def __init__(self, rate: float, speed: float, longest: float) -> None:
        self.rate, self.speed = rate, speed
        self.ages = np.linspace(1e-9, np.log1p(rate * longest) + 1e-6, _AGES)
        shares = (np.arange(_SHARES) + 0.5) / _SHARES
        self.table = np.stack([_scaled_quantiles(np.expm1(age), shares) for age in self.ages])

    def quantile(self, share: np.ndarray, time: np.ndarray) -> np.ndarray:
        place = np.interp(np.log1p(self.rate * time), self.ages, np.arange(_AGES))
        row, column = np.minimum(place.astype(int), _AGES - 2), (share * _SHARES).astype(int)
        young, old = self.table[row, column], self.table[row + 1, column]
        return self.speed * time * (young + (place - row) * (old - young))


def _expected_modes(theta: np.ndarray, modes: np.ndarray, duration: np.ndarray) -> np.ndarray:
    """The mean cosines, as tumbles × modes. `theta` is log γ, log ω and the noise's variance."""
    rate, speed = np.exp(theta[:2])
    return mean_cosine(rate, speed * modes, duration[:, None]) * np.exp(-theta[2] * modes**2 / 2)


def _whitening(theta: np.ndarray, duration: np.ndarray) -> np.ndarray:
    """The inverse Cholesky factor of the covariance of each tumble's modes."""
    theta = np.r_[theta[:2], max(theta[2], 0.0)]
    mean = _expected_modes(theta, np.arange(2 * _MODES[-1] + 1), duration)
    j, k = np.meshgrid(_MODES, _MODES)
    covariance = (mean[:, j + k] + mean[:, abs(j - k)]) / 2 - mean[:, j] * mean[:, k]
    return np.linalg.inv(np.linalg.cholesky(covariance + _VARIANCE_FLOOR * np.eye(len(_MODES))))


def _grid_search(seen: np.ndarray, duration: np.ndarray) -> np.ndarray:
    """The misfit has many minima in ω, so start from the best point of a grid."""
    stride = 1 + len(duration) // _SEARCHED
    seen, duration = seen[::stride, :2], duration[::stride]
    grid = [np.array([a, b, 0.0]) for a in np.arange(-4, 5.0) for b in np.arange(-2, 4, 0.1)]
    return min(
        grid, key=lambda t: float(np.sum((seen - _expected_modes(t, _MODES[:2], duration)) ** 2))
    )


def estimate_rate_and_speed(
    turn: np.ndarray, duration: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The estimates of (γ, ω), and their sandwich standard errors."""
    # Whole multiples of the angle keep small turns in the range where the modes are telling.
    typical = np.sqrt(np.mean(np.angle(np.exp(1j * turn)) ** 2))
    multiple, unit = max(1.0, np.round(1 / typical)), np.median(duration)
    seen, duration = np.cos(np.outer(turn * multiple, _MODES)), duration / unit
    theta = _grid_search(seen, duration)

    def solve(theta: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        whitening = _whitening(theta, duration)

        def misfit(theta: np.ndarray) -> np.ndarray:
            return np.einsum(
                "nij,nj->ni", whitening, seen - _expected_modes(theta, _MODES, duration)
            ).ravel()

        # The noise may go below zero: a bound at its true value would bias the other two.
        bounds = [-_LOG_BOUND, -_LOG_BOUND, -0.5], [_LOG_BOUND, _LOG_BOUND, 10.0]
        solution = least_squares(misfit, theta, bounds=bounds, ftol=1e-7, max_nfev=100)
        return solution.x, solution.fun, solution.jac

    for _ in range(_REWEIGHTINGS):
        theta = solve(theta)[0]
    theta, residual, jacobian = solve(theta)
    scores = (jacobian * residual[:, None]).reshape(len(turn), len(_MODES), -1).sum(axis=1)
    information = jacobian.T @ jacobian
    bread = np.linalg.inv(information + 1e-14 * np.trace(information) * np.eye(3))
    value = np.exp(theta[:2]) / unit / np.array([1, multiple])
    error = value * np.sqrt(((scores @ bread) ** 2).sum(axis=0))[:2]
    return value, np.where(abs(theta[:2]) > _LOG_BOUND - 0.01, np.inf, error)


def symmetry_p_value(entry: np.ndarray, turn: np.ndarray) -> float:
    """A test that a turn is as likely to the left as to the right, whatever the entry angle.

    It needs neither γ nor ω. It fails if tumbles favour a side, or end sooner at some angles.
    """
    odd = [np.sin(k * turn) * wave(k * entry) for k in (1, 2) for wave in (np.sin, np.cos)]
    terms = np.column_stack([np.sin(turn), *odd])
    weights, _, rank, _ = np.linalg.lstsq(terms, np.ones(len(turn)), rcond=1e-8)
    return float(chdtrc(rank, terms.sum(axis=0) @ weights)) if rank else 1.0
