"""`Distribution`: that of a measurement in one hidden state, or of a draw on entering a state."""

import abc
from collections.abc import Mapping
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import Array, Float, PRNGKeyArray

from .._errors import InputError, unknown
from .term import Term, as_floats, evolve

# None, a number or a term, as the user gave it. The methods see an array with a value for each row.
Parameter = Any
# "angle" has no units to undo, and "odds" belongs to probabilities that add up to one.
LINKS = ("identity", "angle", "log", "logit", "odds")
_RANGES = {"log": "above zero", "logit": "from 0 to 1", "odds": "from 0 to 1"}
_VALUES_IN_A_SEARCH = 2000
MOST_STATES = 12
# As a variable of `emissions`, the labels of the tracks.
LABELS = "state"
# By variable: one distribution, while the states are not known, or else one for each state.
Emissions = dict[str, Any]


def from_link(link: str, eta: Any) -> Array:
    if link == "logit":
        return jax.nn.sigmoid(eta)
    return jnp.exp(eta) if link in ("log", "odds") else eta


def to_link(link: str, value: np.ndarray | float) -> np.ndarray:
    with np.errstate(divide="ignore"):
        if link == "logit":
            return np.log(value) - np.log1p(-value)
        return np.log(value) if link in ("log", "odds") else np.asarray(value)


def _is_in_range(link: str, value: np.ndarray) -> bool:
    if link in ("logit", "odds"):
        return bool(0 <= value <= 1)
    return bool(np.isfinite(value) and (link != "log" or value > 0))


class Distribution(eqx.Module):
    """The base of all distributions. A subclass needs its parameters, `links` and `log_density`.

    Within the methods each parameter is an array, whatever the user gave. `sample` is needed only
    by `simulate`, and `cdf` only by `check`. The first parameter puts the states in order.

    Examples:
        >>> import jax.numpy as jnp
        >>> class Exponential(jb.distributions.Distribution):
        ...     mean: object = None
        ...     links = {"mean": "log"}
        ...     def log_density(self, value):
        ...         return -jnp.log(self.mean) - value / self.mean
        >>> model = jb.Model(jb.Intercept(), states=2, emissions={"wait": Exponential()})
    """

    # By parameter: "identity", "log", "logit" or "angle".
    links: ClassVar[Mapping[str, str]]

    def __check_init__(self) -> None:
        for name, value in self._parameters().items():
            link, what = self._link(name), f"{name} of {type(self).__name__}"
            if link not in LINKS:
                raise InputError(f"{what}: {unknown('link', link, LINKS[:4])}")
            if value is None or isinstance(value, Term | jax.core.Tracer):  # pyright: ignore
                continue
            if as_floats(what, value).ndim or not _is_in_range(link, as_floats(what, value)):
                raise InputError(
                    f"{what} must be a term or one number, {_RANGES.get(link, 'finite')}, but it "
                    f"is {value!r}. For a value in each state, give a distribution for each."
                )

    @abc.abstractmethod
    def log_density(self, value: Float[Array, " n"]) -> Float[Array, " n"]:
        """Written with jax.numpy. It is minus infinity for a value that cannot occur."""

    def sample(self, key: PRNGKeyArray, count: int) -> Float[Array, " count"]:
        """Independent draws, written with jax.random."""
        raise InputError(f"To be simulated, {type(self).__name__} needs sample(key, count).")

    def cdf(self, value: np.ndarray) -> np.ndarray:
        """The probability of this value or a lower one. It may use NumPy and SciPy."""
        raise InputError(f"To be checked, {type(self).__name__} needs cdf(value).")

    def guess(self, values: np.ndarray, weights: np.ndarray) -> dict[str, float]:
        """Rough parameters for these weighted values. By default they are searched for."""
        every, names = 1 + len(values) // _VALUES_IN_A_SEARCH, list(self._parameters())
        values, weights = values[::every], weights[::every] / weights[::every].sum()

        def at(etas: Any) -> dict[str, Array]:
            return {n: from_link(self._link(n), eta) for n, eta in zip(names, etas, strict=True)}

        def loss(etas: np.ndarray) -> float:
            value = -float(weights @ self._with(at(etas)).log_density(jnp.asarray(values)))
            return value if np.isfinite(value) else np.inf

        typical = {"identity": weights @ values, "log": np.log(weights @ np.abs(values) or 1.0)}
        starts = np.zeros(len(names)), np.array([typical.get(self._link(n), 0.0) for n in names])
        best = scipy.optimize.minimize(loss, min(starts, key=loss), method="Nelder-Mead", tol=0.02)
        return {name: float(value) for name, value in at(best.x).items()}

    # The built-in distributions may override what follows.

    def _parameters(self) -> dict[str, Parameter]:
        return {name: getattr(self, name) for name in self.links}

    def _with(self, parameters: Mapping[str, Parameter]) -> Self:
        return evolve(self, **parameters)

    def _link(self, name: str) -> str:
        return self.links[name]

    def _center(self) -> float:
        """What the states are ordered by. The parameters are numbers."""
        return float(next(iter(self._parameters().values())))

    def _impossible(self, values: np.ndarray) -> np.ndarray:
        """The values that no parameters allow."""
        return np.isinf(values)

    def _below(self, value: np.ndarray) -> np.ndarray:
        """The probability of a strictly lower value."""
        return self.cdf(value)

    def _limits(self, values: np.ndarray) -> dict[str, tuple[float, float]]:
        """For a fit to these values, the range of each parameter that could run away."""
        return {}

    def _lacks_intercept(self, name: str) -> bool:
        """Whether a fit holds the intercept of this parameter at zero."""
        return False

    def _unit(self, values: np.ndarray) -> float:
        """The size of a large change in a parameter that has the identity link."""
        return float(np.std(values)) or 1.0
