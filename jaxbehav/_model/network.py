"""`Network`: a term that is a small neural network."""

import itertools
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._errors import InputError, listing, require_count
from .covariate import AnyCovariate, as_covariate
from .term import Basis, CovariateSample, Floats, Local, Part, evolve

# Each layer's weights, as units × inputs, and its biases.
Layers = tuple[tuple[Floats, Floats], ...]
_WIDEST, _DEEPEST = 256, 8


class Input(Basis):
    """A covariate as a network sees it: standardised, and held beyond its range."""

    covariate: AnyCovariate
    span: Floats = None
    center: Floats = None
    sd: Floats = None
    coef: Floats = None

    @property
    def axis(self) -> tuple[int, ...]:
        return ()

    @property
    def is_placed(self) -> bool:
        return self.span is not None

    @property
    def limits(self) -> Floats:
        return self.span

    def local(self, value: Array) -> Local:
        span, center, sd = (
            jax.lax.stop_gradient(jnp.asarray(array, value.dtype))
            for array in (self.span, self.center, self.sd)
        )
        standard = (jnp.clip(value, span[0], span[1]) - center) / sd
        return jnp.zeros((1, *value.shape), jnp.int32), standard[None]

    def placed(self, sample: CovariateSample) -> Self:
        if self.is_placed:
            return self
        # Without the extremes, which may be a tracker's faults.
        inner, span = sample.quantiles[1:-1], sample.quantiles[[0, -1]]
        sd = inner.std() or np.ptp(span) or 1.0
        return evolve(self, span=span, center=np.array(inner.mean()), sd=np.array(sd))

    def __repr__(self) -> str:
        return f"Network({self.name!r})"


def first_layers(inputs: int, width: int, depth: int) -> Layers:
    """Seeded starting weights. The first layer's units turn at places all over the data."""
    random, layers = np.random.default_rng(0), []
    for before, units in itertools.pairwise([inputs, *[width] * depth]):
        gain, scatter = (1.0, 0.1) if layers else (1.5, 1.0)
        weights = random.normal(0, gain / before**0.5, (units, before))
        layers.append((weights, random.normal(0, scatter, units)))
    return tuple(layers)


def last_layer(layers: Layers, inputs: Float[Array, "inputs n"]) -> Float[Array, "width n"]:
    for weights, biases in layers:
        weights, biases = (jnp.asarray(array, inputs.dtype) for array in (weights, biases))
        inputs = jnp.tanh(weights @ inputs + biases[:, None])
    return inputs


def summed_units(
    layers: Layers, inputs: Float[Array, "inputs places n"], present: Array
) -> Float[Array, "width n"]:
    """The last layer, summed over the places of the neighbours that are present."""
    units = last_layer(layers, inputs.reshape(len(inputs), -1)).reshape(-1, *present.shape)
    return jnp.where(present[None], units, 0).sum(axis=1)


class Network(Part):
    """A neural network of the covariates, to show how much a readable model leaves out.

    With a pair covariate it is summed over the neighbours. `fit` regularises it by itself, and
    gives no intervals or tests for a transition that has one. Beyond the range of the data, each
    covariate is held at its end value.

    Args:
        width: The units in each hidden layer. `coef` has a weight for each unit of the last.
        depth: The number of hidden layers.

    Examples:
        >>> curves, ceiling = jb.Spline("x") + jb.Spline("y"), jb.Network("x", "y")
        >>> to_compare = {"curves": jb.Model(curves), "ceiling": jb.Model(ceiling)}
    """

    inputs: tuple[Input, ...]
    layers: Layers
    coef: Floats

    def __init__(self, *covariates: str | AnyCovariate, width: int = 32, depth: int = 2) -> None:
        self.inputs = tuple(Input(covariate=as_covariate(covariate)) for covariate in covariates)
        names = [basis.name for basis in self.inputs]
        if not names or len(set(names)) < len(names):
            raise InputError(f"Network takes one or more different covariates: {listing(names)}.")
        if require_count("width", width, 2) > _WIDEST or require_count("depth", depth) > _DEEPEST:
            raise InputError(
                f"A Network has a width of up to {_WIDEST} and a depth of up to {_DEEPEST}, not "
                f"{width} and {depth}. For a larger one, make it a covariate and use jb.prepare."
            )
        self.layers, self.coef = first_layers(len(names), int(width), int(depth)), None

    @property
    def factors(self) -> tuple[Basis, ...]:
        return self.inputs

    @property
    def is_product(self) -> bool:
        return False

    @property
    def shape(self) -> tuple[int, ...]:
        return (len(self.layers[-1][0]),)

    @property
    def label(self) -> str:
        return f"network({', '.join(basis.name for basis in self.inputs)})"

    @property
    def formula(self) -> str:
        return f"Network({listing(basis.name for basis in self.inputs)})"

    def with_factors(self, factors: tuple[Basis, ...]) -> Self:
        return evolve(self, inputs=factors)

    def standardized(self, values: list[Array]) -> tuple[Float[Array, "inputs places n"], Array]:
        """The standardised inputs, and the places at which none of them is missing."""
        each = jnp.broadcast_arrays(*map(jnp.atleast_2d, values))
        present = ~jnp.isnan(jnp.stack(each)).any(axis=0)
        pairs = zip(self.inputs, each, strict=True)
        standard = [basis.local(jnp.where(present, value, 0))[1] for basis, value in pairs]
        return jnp.concatenate(standard), present

    def units(self, values: list[Array]) -> Float[Array, "width n"]:
        return summed_units(self.layers, *self.standardized(values))


def networks_in(tree: object) -> list[Network]:
    is_network = lambda node: isinstance(node, Network)  # noqa: E731
    return list(filter(is_network, jax.tree.leaves(tree, is_leaf=is_network)))
