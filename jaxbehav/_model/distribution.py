"""`Distribution`, and the arguments of `Model` that hold distributions.

`emissions` gives each hidden state the distribution of its measurements, and `initial` gives its
probability at the start. In `on_entry`, distributions become `Draws`.
"""

import abc
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import Array, Float, PRNGKeyArray

from .._data.long_table import as_name
from .._errors import InputError, listing, require_count, unknown
from . import design
from .animal import Animal
from .term import Basis, Floats, Term, as_floats, evolve, with_intercept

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

    def _unit(self, values: np.ndarray) -> float:
        """The size of a large change in a parameter that has the identity link."""
        return float(np.std(values)) or 1.0


def state_names(states: int | Sequence[object]) -> tuple[str, ...]:
    if isinstance(states, str) or not isinstance(states, Sequence | np.ndarray):
        return tuple(str(n + 1) for n in range(require_count("states", states)))  # pyright: ignore
    names = tuple(map(as_name, states))
    if not names or len(set(names)) < len(names):
        raise InputError(f"states must be distinct, but they are {listing(names)}.")
    return names


def _as_parameter(name: str, value: Parameter) -> Parameter:
    if value is None:
        return None
    return with_intercept(value) if isinstance(value, Term) else as_floats(name, value)


def as_distribution(given: Distribution) -> Distribution:
    """The same distribution, with arrays for its numbers and an intercept in each of its terms."""
    return given._with({n: _as_parameter(n, value) for n, value in given._parameters().items()})


def _distribution(variable: str, given: object) -> Distribution:
    if not isinstance(given, Distribution):
        raise InputError(
            f"emissions[{variable!r}] must be a distribution, such as jb.distributions.Gamma(), or "
            f"a dict of one for each state, but it is {given!r}."
        )
    return as_distribution(given)


def as_emissions(emissions: object) -> Emissions:
    if not isinstance(emissions, Mapping) or not emissions:
        raise InputError(
            'emissions must be a dict by variable, such as {"step": jb.distributions.Gamma()}, '
            f"not {emissions!r}."
        )
    return {
        str(variable): {as_name(s): _distribution(variable, one) for s, one in given.items()}
        if isinstance(given, Mapping)
        else _distribution(variable, given)
        for variable, given in emissions.items()
    }


def states_named_in(emissions: Emissions) -> tuple[str, ...]:
    return next((tuple(given) for given in emissions.values() if isinstance(given, Mapping)), ())


def for_each_state(emissions: Emissions, states: Sequence[str]) -> Emissions:
    if len(states) > MOST_STATES:
        raise InputError(f"A model takes up to {MOST_STATES} hidden states, not {len(states)}.")
    for variable, given in emissions.items():
        if isinstance(given, Mapping) and set(given) != set(states):
            raise InputError(
                f"emissions[{variable!r}] has the states {listing(given)}, but the model has "
                f"{listing(states)}. Give a distribution for each."
            )
    return {
        variable: {state: given[state] if isinstance(given, Mapping) else given for state in states}
        for variable, given in emissions.items()
    }


def as_initial(initial: object, states: Sequence[str]) -> dict[str, Floats]:
    """The checked `initial`, with a probability for each of the states if those are known."""
    if not isinstance(initial, Mapping):
        raise InputError(f"initial must be a dict from states to chances, not {initial!r}.")
    probabilities = {as_name(state): as_floats("initial", p) for state, p in initial.items()}
    for state in set(probabilities) - set(states or probabilities):
        raise InputError(f"initial: {unknown('state', state, states)}")
    if all(isinstance(p, np.ndarray) for p in probabilities.values()):
        values = np.hstack([*probabilities.values(), []])
        if len(values) != len(probabilities) or (values < 0).any() or abs(values.sum() - 1) > 1e-6:
            raise InputError(f"initial must be chances that sum to 1, but it is {initial!r}.")
    return {state: probabilities.get(state, np.zeros(())) for state in states or probabilities}


def _shifted(parameter: Any, link: str, offset: Any) -> Array:
    value = jnp.asarray(0.0 if parameter is None else parameter)
    if link == "logit":
        return value * jnp.exp(offset) / (1 + value * jnp.expm1(offset))
    return value * jnp.exp(offset) if link in ("log", "odds") else value + offset


class Draws(eqx.Module):
    """An `on_entry` function that draws variables from distributions.

    The draws are independent, and all see the animal as it arrives.
    """

    distributions: dict[str, Distribution]
    # The covariates and the drawn variables that change sign.
    mirror: tuple[str, ...] = eqx.field(static=True, default=())

    def __init__(self, state: str, distributions: Mapping[str, Distribution]) -> None:
        for variable, distribution in distributions.items():
            if not isinstance(distribution, Distribution) or not getattr(
                distribution, "links", None
            ):
                raise InputError(
                    f"on_entry[{state!r}][{variable!r}] must be the distribution of a number, such "
                    f"as jb.distributions.Normal(), but it is {distribution!r}."
                )
        self.distributions = {
            str(v): as_distribution(distribution) for v, distribution in distributions.items()
        }
        self.mirror = ()

    def mirrored(self, mirror: tuple[str, ...]) -> "Draws":
        return evolve(self, mirror=mirror)

    def sign_of(self, name: str) -> int:
        return -1 if name in self.mirror else 1

    def _value_of(self, parameter: Any, link: str, me: Animal, offset: Any) -> Array:
        if not isinstance(parameter, Term):
            return _shifted(parameter, link, offset)
        values = {b.key: self.sign_of(b.key) * b.read(me)[..., None] for b in parameter.bases}
        return from_link(link, design.predictor(parameter, values, 1)[0] + offset)

    def distribution_of(
        self, variable: str, me: Animal, offsets: Mapping[str, Array] = {}
    ) -> Distribution:
        """A variable's distribution for this animal, with a number for each parameter.

        A term whose covariate is missing adds nothing. `offsets` are added to parameters on the
        scale of their links. A draw is still to be multiplied by the variable's sign.
        """
        distribution = self.distributions[variable]
        return distribution._with(
            {
                name: self._value_of(value, distribution._link(name), me, offsets.get(name, 0.0))
                for name, value in distribution._parameters().items()
            }
        )

    def __call__(self, me: Animal, key: PRNGKeyArray) -> dict[str, Array]:
        return {
            variable: self.sign_of(variable)
            * self.distribution_of(variable, me).sample(jax.random.fold_in(key, number), 1)[0]
            for number, variable in enumerate(sorted(self.distributions))
        }

    @property
    def bases(self) -> list[Basis]:
        parameters = (
            p
            for distribution in self.distributions.values()
            for p in distribution._parameters().values()
        )
        return [basis for term in parameters if isinstance(term, Term) for basis in term.bases]

    def __getitem__(self, variable: str) -> Distribution:
        return self.distributions[variable]
