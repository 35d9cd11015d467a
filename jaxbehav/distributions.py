"""The distributions of measurements in hidden states, for `Model(emissions=...)`.

A parameter that is left out is found from the data. A number is its value in `log_likelihood` and
`simulate`, and its start in `fit`. A term makes it depend on covariates, on the scale of its link.
"""

from collections.abc import Mapping, Sequence
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.scipy.special as special
import jax.scipy.stats
import numpy as np
import scipy
import scipy.special
from jaxtyping import Array, PRNGKeyArray

from ._data.angles import wrap_angle
from ._data.long_table import as_name
from ._errors import InputError
from ._markov.arrays import log_or_minus_infinity
from ._model.distribution import Distribution, Parameter
from ._model.term import Term, evolve

__all__ = [
    "Categorical",
    "Displacement",
    "Distribution",
    "Gamma",
    "LogNormal",
    "Normal",
    "Poisson",
    "StudentT",
    "VonMises",
]

_Limits = dict[str, tuple[float, float]]
# A value that occurs this often was rounded or stuck.
_REPEATED = 10
# The least scale of a displacement, and the share of them that are the tracker's jumps.
_LEAST_IN_STRIDES, _JUMPS = 0.01, 0.001


def _moments(values: np.ndarray, weights: np.ndarray) -> dict[str, float]:
    mean = np.average(values, weights=weights)
    sd = np.sqrt(np.average((values - mean) ** 2, weights=weights))
    return {"mean": float(mean), "sd": float(sd or abs(mean) or 1.0)}


def _resolution(values: np.ndarray) -> float:
    """No state can be shown to be narrower than the gaps between the values."""
    distinct, counts = np.unique(values.astype(np.float32), return_counts=True)
    if len(distinct) < 2:
        return 1e-6 * float(np.abs(distinct).sum() or 1.0)
    gaps = np.diff(distinct.astype(float))
    nearest = np.minimum(np.r_[gaps, np.inf], np.r_[np.inf, gaps])[counts.argmax()]
    return max(np.quantile(gaps, 0.05), nearest * (counts.max() >= _REPEATED)) / 12**0.5


class Normal(Distribution):
    """A normal distribution. The links are the identity for `mean`, and the log for `sd`.

    Examples:
        >>> emissions = {"depth": jb.distributions.Normal()}
        >>> model = jb.Model(jb.Intercept(), states=2, emissions=emissions)
    """

    mean: Parameter = None
    sd: Parameter = None
    links = {"mean": "identity", "sd": "log"}

    def log_density(self, value: Array) -> Array:
        return -(((value - self.mean) / self.sd) ** 2) / 2 - jnp.log(self.sd * (2 * np.pi) ** 0.5)

    def sample(self, key: PRNGKeyArray, count: int) -> Array:
        return self.mean + self.sd * jax.random.normal(key, (count,))

    def cdf(self, value: np.ndarray) -> np.ndarray:
        return scipy.special.ndtr((value - self.mean) / self.sd)

    def guess(self, values: np.ndarray, weights: np.ndarray) -> dict[str, float]:
        return _moments(values, weights)

    def _mean_and_variance(self) -> tuple[Array, Array]:
        return self.mean, self.sd**2

    def _limits(self, values: np.ndarray) -> _Limits:
        return {"sd": (_resolution(values), np.inf)}


class StudentT(Distribution):
    """Student's t, for outliers. `sd` is its scale. `sd` and `df` have log links.

    Examples:
        >>> emissions = {"depth": jb.distributions.StudentT()}
        >>> model = jb.Model(jb.Intercept(), states=2, emissions=emissions)
    """

    mean: Parameter = None
    sd: Parameter = None
    df: Parameter = None
    links = {"mean": "identity", "sd": "log", "df": "log"}

    def log_density(self, value: Array) -> Array:
        half = (self.df + 1) / 2
        constant = special.gammaln(half) - special.gammaln(self.df / 2)
        constant -= jnp.log(np.pi * self.df) / 2 + jnp.log(self.sd)
        return constant - half * jnp.log1p(((value - self.mean) / self.sd) ** 2 / self.df)

    def sample(self, key: PRNGKeyArray, count: int) -> Array:
        return self.mean + self.sd * jax.random.t(key, self.df, (count,))

    def cdf(self, value: np.ndarray) -> np.ndarray:
        return scipy.special.stdtr(self.df, (value - self.mean) / self.sd)

    def guess(self, values: np.ndarray, weights: np.ndarray) -> dict[str, float]:
        low, middle, high = np.quantile(
            values, [0.18, 0.5, 0.82], weights=weights, method="inverted_cdf"
        )
        return {"mean": middle, "sd": (high - low) / 2 or _moments(values, weights)["sd"], "df": 5}

    def _limits(self, values: np.ndarray) -> _Limits:
        return {"sd": (_resolution(values), np.inf), "df": (0.5, 1000.0)}


class Displacement(Distribution):
    """Student's t for `forward`, `sideways` or `upward`, by which `simulate` moves the animals.

    A model that has it may read the animal's last moves, as `autoregressive` does. Its scale never
    falls below a hundredth of a stride, so that a tracker which repeats a position makes no state
    infinitely narrow. One value in a thousand may be a jump of the tracker, which then does not
    widen the tails, and which `simulate` leaves out.

    Args:
        odd: Whether the mean has no intercept, so that neither left nor right is favoured.

    Examples:
        >>> persistent = jb.distributions.Displacement(mean=jb.Linear("forward_1"))
        >>> emissions = {"forward": persistent, "sideways": jb.distributions.Displacement(odd=True)}
        >>> model = jb.Model(jb.Intercept(), states=2, emissions=emissions)
    """

    mean: Parameter = None
    sd: Parameter = None
    df: Parameter = None
    odd: bool = eqx.field(static=True, default=False)
    # The stride, the longest displacement and their interval, which `fit` takes from the tracks.
    gait: tuple[float, float, float] | None = eqx.field(static=True, default=None)
    links = {"mean": "identity", "sd": "log", "df": "log"}

    def _as_t(self) -> StudentT:
        least = 0.0 if self.gait is None else _LEAST_IN_STRIDES * self.gait[0]
        return evolve(StudentT(), mean=self.mean, sd=(self.sd**2 + least**2) ** 0.5, df=self.df)

    def _jumps(self) -> StudentT:
        return StudentT(0.0, 1.0 if self.gait is None else self.gait[1], 1.0)

    def log_density(self, value: Array) -> Array:
        moved, jumped = self._as_t().log_density(value), self._jumps().log_density(value)
        return jnp.logaddexp(moved + np.log1p(-_JUMPS), jumped + np.log(_JUMPS))

    def sample(self, key: PRNGKeyArray, count: int) -> Array:
        return self._as_t().sample(key, count)

    def cdf(self, value: np.ndarray) -> np.ndarray:
        return (1 - _JUMPS) * self._as_t().cdf(value) + _JUMPS * self._jumps().cdf(value)

    def guess(self, values: np.ndarray, weights: np.ndarray) -> dict[str, float]:
        return StudentT().guess(values, weights)

    def _limits(self, values: np.ndarray) -> _Limits:
        return {"df": (1.0, 1000.0)}

    def _lacks_intercept(self, name: str) -> bool:
        return self.odd and name == "mean"


class _Positive(Distribution):
    """Positive values, with a mass `zero` at 0. Left out, that is 0 if no value is."""

    zero: eqx.AbstractVar[Parameter]

    def _of_positive(self, value: Array) -> Array:
        raise NotImplementedError

    def log_density(self, value: Array) -> Array:
        positive = self._of_positive(jnp.where(value > 0, value, 1.0))
        positive += log_or_minus_infinity(1 - self.zero)
        at_zero = jnp.where(value == 0, log_or_minus_infinity(self.zero), -jnp.inf)
        return jnp.where(value > 0, positive, at_zero)

    def _with_zeros(self, mean: Array, variance: Array) -> tuple[Array, Array]:
        """The mean and the variance, given those of the positive values."""
        return (1 - self.zero) * mean, (1 - self.zero) * (variance + self.zero * mean**2)

    def _or_zero(self, key: PRNGKeyArray, positive: Array) -> Array:
        is_zero = jax.random.uniform(jax.random.fold_in(key, 1), positive.shape) < self.zero
        return jnp.where(is_zero, 0.0, positive)

    def _guess(self, values: np.ndarray, weights: np.ndarray, on_logs: bool) -> dict[str, float]:
        kept, moments = values > 0, {"mean": 1.0, "sd": 1.0}
        if kept.any():
            moments = _moments(np.log(values[kept]) if on_logs else values[kept], weights[kept])
        return moments | {"zero": float(weights[~kept].sum() / weights.sum())}

    def _center(self) -> float:
        """A state that is mostly zero comes first."""
        return -np.inf if self.zero > 0.5 else super()._center()

    def _impossible(self, values: np.ndarray) -> np.ndarray:
        return np.isinf(values) | (values < 0)

    def _below(self, value: np.ndarray) -> np.ndarray:
        return np.where(value > 0, self.cdf(value), 0.0)


class Gamma(_Positive):
    """A gamma distribution, for steps and speeds. `mean` and `sd` have log links.

    `zero` is the probability of exactly 0, with a logit link. Left out, it is 0 if no value is.

    Examples:
        >>> own_steps = jb.distributions.Gamma(mean=jb.Random("animal"))
        >>> model = jb.Model(jb.Intercept(), states=2, emissions={"step": own_steps})
    """

    mean: Parameter = None
    sd: Parameter = None
    zero: Parameter = None
    links = {"mean": "log", "sd": "log", "zero": "logit"}

    def _of_positive(self, value: Array) -> Array:
        shape, rate = (self.mean / self.sd) ** 2, self.mean / self.sd**2
        constant = shape * jnp.log(rate) - special.gammaln(shape)
        return constant + (shape - 1) * jnp.log(value) - rate * value

    def sample(self, key: PRNGKeyArray, count: int) -> Array:
        drawn = jax.random.gamma(key, (self.mean / self.sd) ** 2, (count,))
        return self._or_zero(key, drawn * self.sd**2 / self.mean)

    def cdf(self, value: np.ndarray) -> np.ndarray:
        positive = scipy.special.gammainc(
            (self.mean / self.sd) ** 2, value * self.mean / self.sd**2
        )
        return self.zero + (1 - self.zero) * positive

    def guess(self, values: np.ndarray, weights: np.ndarray) -> dict[str, float]:
        return self._guess(values, weights, on_logs=False)

    def _mean_and_variance(self) -> tuple[Array, Array]:
        return self._with_zeros(self.mean, self.sd**2)

    def _limits(self, values: np.ndarray) -> _Limits:
        return {"sd": (_resolution(values[values > 0]), np.inf)}


class LogNormal(_Positive):
    """Values whose logarithm is normal. `mean` and `sd` are those of the logarithm.

    `zero` is as in `Gamma`.

    Examples:
        >>> emissions = {"speed": jb.distributions.LogNormal()}
        >>> model = jb.Model(jb.Intercept(), states=["freeze", "move"], emissions=emissions)
    """

    mean: Parameter = None
    sd: Parameter = None
    zero: Parameter = None
    links = {"mean": "identity", "sd": "log", "zero": "logit"}

    def _of_positive(self, value: Array) -> Array:
        return jax.scipy.stats.norm.logpdf(jnp.log(value), self.mean, self.sd) - jnp.log(value)

    def sample(self, key: PRNGKeyArray, count: int) -> Array:
        return self._or_zero(key, jnp.exp(self.mean + self.sd * jax.random.normal(key, (count,))))

    def cdf(self, value: np.ndarray) -> np.ndarray:
        with np.errstate(divide="ignore"):
            positive = scipy.special.ndtr((np.log(value) - self.mean) / self.sd)
        return self.zero + (1 - self.zero) * positive

    def guess(self, values: np.ndarray, weights: np.ndarray) -> dict[str, float]:
        return self._guess(values, weights, on_logs=True)

    def _mean_and_variance(self) -> tuple[Array, Array]:
        mean = jnp.exp(self.mean + self.sd**2 / 2)
        return self._with_zeros(mean, mean**2 * jnp.expm1(self.sd**2))

    def _limits(self, values: np.ndarray) -> _Limits:
        return {"sd": (_resolution(np.log(values[values > 0])), np.inf)}

    def _unit(self, values: np.ndarray) -> float:
        return 1.0


class VonMises(Distribution):
    """The von Mises distribution of an angle in radians. `concentration` has a log link.

    Examples:
        >>> emissions = {"step": jb.distributions.Gamma(), "turn": jb.distributions.VonMises()}
        >>> model = jb.Model(jb.Intercept(), states=2, emissions=emissions)
    """

    mean: Parameter = None
    concentration: Parameter = None
    links = {"mean": "angle", "concentration": "log"}

    def log_density(self, value: Array) -> Array:
        constant = jnp.log(2 * np.pi * special.i0e(self.concentration))
        return self.concentration * (jnp.cos(value - self.mean) - 1) - constant

    def sample(self, key: PRNGKeyArray, count: int) -> Array:
        """Draw by rejection from a wrapped Cauchy distribution (Best and Fisher 1979)."""
        kappa = jnp.maximum(self.concentration, 1e-6)
        tau = 1 + jnp.sqrt(1 + 4 * kappa**2)
        rho = 2 * kappa * tau**0.5 / ((tau**0.5 + 2**0.5) * tau)
        ratio = (1 + rho**2) / (2 * rho)

        def again(state: tuple) -> tuple:
            key, angle, is_done = state
            key, subkey = jax.random.split(key)
            turn, uniform = jax.random.uniform(subkey, (2, count))
            z = jnp.cos(2 * np.pi * turn)
            cosine = jnp.clip((1 + ratio * z) / (ratio + z), -1, 1)
            gap = kappa * (ratio - cosine)
            proposed = jnp.where(turn < 0.5, 1, -1) * jnp.arccos(cosine)
            is_refused = jnp.log(gap / uniform) + 1 - gap < 0
            return key, jnp.where(is_done, angle, proposed), is_done | ~is_refused

        start = key, jnp.zeros(count), jnp.zeros(count, bool)
        _, angle, _ = jax.lax.while_loop(lambda state: ~state[2].all(), again, start)
        return wrap_angle(self.mean + angle)

    def cdf(self, value: np.ndarray) -> np.ndarray:
        """The probability of an angle from -π up to this one."""
        distribution = scipy.stats.vonmises(self.concentration, self.mean)
        return distribution.cdf(
            np.where(np.abs(value) > np.pi, wrap_angle(value), value)
        ) - distribution.cdf(-np.pi)

    def guess(self, values: np.ndarray, weights: np.ndarray) -> dict[str, float]:
        resultant = np.average(np.exp(1j * values), weights=weights)
        length = float(np.clip(abs(resultant), 0.02, 0.999))
        concentration = length * (2 - length**2) / (1 - length**2)
        return {"mean": float(np.angle(resultant)), "concentration": concentration}

    def _mean_and_variance(self) -> tuple[Array, Array]:
        """They are those of the wrapped normal distribution that has the same mean resultant."""
        length = special.i1e(self.concentration) / special.i0e(self.concentration)
        return self.mean, -2 * jnp.log(length)

    def _impossible(self, values: np.ndarray) -> np.ndarray:
        """Such values are most likely in degrees."""
        return np.abs(values) > 2.001 * np.pi

    def _limits(self, values: np.ndarray) -> _Limits:
        return {"concentration": (1e-4, _resolution(values) ** -2)}


class Poisson(Distribution):
    """A count in each row. `mean` has a log link.

    Examples:
        >>> emissions = {"calls": jb.distributions.Poisson()}
        >>> model = jb.Model(jb.Intercept(), states=2, emissions=emissions)
    """

    mean: Parameter = None
    links = {"mean": "log"}

    def log_density(self, value: Array) -> Array:
        return value * jnp.log(self.mean) - self.mean - special.gammaln(value + 1)

    def sample(self, key: PRNGKeyArray, count: int) -> Array:
        return jax.random.poisson(key, self.mean, (count,)).astype(float)

    def cdf(self, value: np.ndarray) -> np.ndarray:
        return scipy.stats.poisson.cdf(value, self.mean)

    def guess(self, values: np.ndarray, weights: np.ndarray) -> dict[str, float]:
        return {"mean": max(_moments(values, weights)["mean"], 0.01)}

    def _impossible(self, values: np.ndarray) -> np.ndarray:
        return np.isinf(values) | (values < 0) | (values > np.floor(values))

    def _below(self, value: np.ndarray) -> np.ndarray:
        return self.cdf(value - 1)


class Categorical(Distribution):
    """One of a few levels: a text variable, a code, or with the variable "state" a label.

    Args:
        chances: A dict from each level to its probability, or a list in the order of the data's
            levels. A level that is left out, or is given 0, stays impossible in `fit`. A term is
            the log of a level's weight, and the weights are scaled to sum to one.

    Examples:
        >>> labels_that_may_be_wrong = {"state": jb.distributions.Categorical()}
        >>> model = jb.Model(jb.Intercept(), states=2, emissions=labels_that_may_be_wrong)
    """

    levels: tuple[str, ...] | None = eqx.field(static=True)
    chances: tuple[Parameter, ...]

    def __init__(self, chances: Mapping[Any, Any] | Sequence[Any] | None = None) -> None:
        self.levels = tuple(map(as_name, chances)) if isinstance(chances, Mapping) else None
        given = chances.values() if isinstance(chances, Mapping) else chances
        self.chances = () if given is None else tuple(given)
        are_numbers = all(isinstance(p, int | float) for p in self.chances)
        if self.chances and are_numbers and abs(sum(self.chances) - 1) > 1e-6:
            raise InputError(f"The chances of Categorical must sum to 1, but they are {chances!r}.")
        if self.chances and all(isinstance(p, Term) for p in self.chances):
            raise InputError("Give one level of Categorical a number, such as 1, as the reference.")

    def _probabilities(self) -> Array:
        """The probabilities, as levels × rows or levels × 1."""
        weights = jnp.stack(jnp.broadcast_arrays(*map(jnp.atleast_1d, self.chances)))
        return weights / weights.sum(axis=0, keepdims=True)

    def _probability_where(self, is_counted: Array) -> Array:
        return jnp.where(is_counted, self._probabilities(), 0).sum(axis=0)

    def log_density(self, value: Array) -> Array:
        is_seen = jnp.arange(len(self.chances))[:, None] == value[None]
        return jnp.where(is_seen, log_or_minus_infinity(self._probabilities()), 0).sum(axis=0)

    def sample(self, key: PRNGKeyArray, count: int) -> Array:
        is_past = (
            jax.random.uniform(key, (1, count)) >= jnp.cumsum(self._probabilities(), axis=0)[:-1]
        )
        return is_past.sum(axis=0).astype(float)

    def cdf(self, value: np.ndarray) -> np.ndarray:
        return np.asarray(
            self._probability_where(jnp.arange(len(self.chances))[:, None] <= value[None])
        )

    def guess(self, values: np.ndarray, weights: np.ndarray) -> dict[str, float]:
        counts = np.bincount(values.astype(int), weights, len(self.chances))
        counts = counts + 0.05 * counts.mean()
        return dict(zip(self._parameters(), counts / counts.sum(), strict=True))

    def _parameters(self) -> dict[str, Parameter]:
        return dict(
            zip(self.levels or map(str, range(len(self.chances))), self.chances, strict=True)
        )

    def _with(self, parameters: Mapping[str, Parameter]) -> Self:
        return evolve(self, chances=tuple({**self._parameters(), **parameters}.values()))

    def _link(self, name: str) -> str:
        return "odds"

    def _center(self) -> float:
        return float(np.average(np.arange(len(self.chances)), weights=np.array(self.chances)))

    def _below(self, value: np.ndarray) -> np.ndarray:
        return self.cdf(value - 1)
