"""`Draws`: variables that an animal draws from distributions as it enters a state."""

from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from .._errors import InputError
from . import design
from .animal import Animal
from .distribution import Distribution, as_distribution, from_link
from .term import Basis, Term, evolve


def _nudged(parameter: Any, link: str, nudge: Any) -> Array:
    value = jnp.asarray(0.0 if parameter is None else parameter)
    if link == "logit":
        return value * jnp.exp(nudge) / (1 + value * jnp.expm1(nudge))
    return value * jnp.exp(nudge) if link in ("log", "odds") else value + nudge


class Draws(eqx.Module):
    """An `on_entry` function. The draws are independent, and all see the animal as it arrives."""

    distributions: dict[str, Distribution]
    # The covariates and the drawn variables that change sign.
    mirror: tuple[str, ...] = eqx.field(static=True, default=())

    def __init__(self, state: str, distributions: Mapping[str, Distribution]) -> None:
        for variable, law in distributions.items():
            if not isinstance(law, Distribution) or not getattr(law, "links", None):
                raise InputError(
                    f"on_entry[{state!r}][{variable!r}] must be the distribution of a number, such "
                    f"as jb.distributions.Normal(), but it is {law!r}."
                )
        self.distributions = {str(v): as_distribution(law) for v, law in distributions.items()}
        self.mirror = ()

    def mirrored(self, mirror: tuple[str, ...]) -> "Draws":
        return evolve(self, mirror=mirror)

    def sign_of(self, name: str) -> int:
        return -1 if name in self.mirror else 1

    def _value_of(self, parameter: Any, link: str, me: Animal, nudge: Any) -> Array:
        if not isinstance(parameter, Term):
            return _nudged(parameter, link, nudge)
        values = {b.key: self.sign_of(b.key) * b.read(me)[..., None] for b in parameter.bases}
        return from_link(link, design.predictor(parameter, values, 1)[0] + nudge)

    def law_of(self, variable: str, me: Animal, nudges: Mapping[str, Array] = {}) -> Distribution:
        """With a number for each parameter. A term whose covariate is missing adds nothing.

        `nudges` are added to parameters on the scale of their links. A draw from it is still to be
        multiplied by the variable's sign.
        """
        law = self.distributions[variable]
        return law._with(
            {
                name: self._value_of(value, law._link(name), me, nudges.get(name, 0.0))
                for name, value in law._parameters().items()
            }
        )

    def __call__(self, me: Animal, key: PRNGKeyArray) -> dict[str, Array]:
        return {
            variable: self.sign_of(variable)
            * self.law_of(variable, me).sample(jax.random.fold_in(key, number), 1)[0]
            for number, variable in enumerate(sorted(self.distributions))
        }

    @property
    def bases(self) -> list[Basis]:
        parameters = (p for law in self.distributions.values() for p in law._parameters().values())
        return [basis for term in parameters if isinstance(term, Term) for basis in term.bases]

    def __getitem__(self, variable: str) -> Distribution:
        return self.distributions[variable]
