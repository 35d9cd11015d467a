from collections.abc import Callable
from typing import TypeVar

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Bool, Float

from .._errors import InputError
from .animal import Animal, Fields, Names, Probe, Reads

_Result = TypeVar("_Result")


class Scene(eqx.Module):
    """n focal animals, each with k places for neighbours."""

    me: dict[str, Float[Array, " n"]]
    others: dict[str, Float[Array, "k n"]]
    present: Bool[Array, "k n"]
    names: Names = eqx.field(static=True)

    def map(self, fn: Callable[..., _Result], *per_animal: Array) -> _Result:
        """`fn(me, *args)` for each focal animal. The animals' axis comes last in the result."""

        def one(me: Fields, others: Fields, present: Array, *args: Array) -> _Result:
            return fn(Animal(me, self.names, others, present), *args)

        axes = (0, 1, 1, *[0] * len(per_animal))
        return jax.vmap(one, in_axes=axes, out_axes=-1)(
            self.me, self.others, self.present, *per_animal
        )


def other_animals(count: int) -> np.ndarray:
    """The neighbours of each animal of a group, as k × animals. A lone one has itself, to mask."""
    return (np.arange(count) + np.arange(1, max(count, 2))[:, None]) % count


def trace(fn: Callable[[Animal], _Result], what: str, names: Names, reads: Reads) -> _Result:
    """Run `fn(me)` on abstract values, add what it reads to `reads`, and give its result's shapes.

    Mistakes in the function come back in the user's terms; `what` names it.
    """

    def run(value: Array, present: Array) -> _Result:
        return fn(Animal(Probe(value), names, Probe(value), present, reads))

    try:
        return jax.eval_shape(run, np.zeros(()), np.ones(1, dtype=bool))
    except InputError as error:
        problem = str(error)
    except jax.errors.TracerBoolConversionError:
        problem = (
            "It uses a Python `if`, `and`, `or`, `min` or `max` on an animal's values, which JAX "
            "cannot follow. Use jnp.where(condition, a, b), &, |, jnp.minimum or jnp.maximum."
        )
    except (
        jax.errors.TracerArrayConversionError,
        jax.errors.TracerIntegerConversionError,
        jax.errors.ConcretizationTypeError,
    ):
        problem = (
            "It calls NumPy, `math`, float() or int() on an animal's values, which JAX cannot "
            "follow. Use jax.numpy in its place: jnp.exp for np.exp, and so on."
        )
    except TypeError as error:
        if "positional argument" not in str(error):
            raise
        problem = (
            f"{error}. A Covariate or a law takes (me), a PairCovariate takes (me, other), "
            "and on_entry takes (me, key)."
        )
    raise InputError(f"{what} cannot be used. {problem}") from None
