"""`Draws`: the variables that an animal takes from distributions as it enters a state."""

from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from .._errors import InputError
from . import design
from .animal import Animal
from .distribution import Distribution, from_link
from .emissions import as_distribution
from .term import Basis, Term, evolve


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
