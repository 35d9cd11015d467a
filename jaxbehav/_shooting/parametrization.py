"""A law's parameters as one vector, which the optimiser may move freely."""

import abc
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._model.model import Law
from .._model.term import evolve
from .._model.trainable import parameters_of, with_flat_parameters, with_parameters
from ..laws import Burst, Coast
from .segments import Segments


class NormalPrior(NamedTuple):
    """A Gaussian prior, of infinite width for none. A search starts at its mean."""

    mean: np.ndarray
    width: np.ndarray


class Coding(eqx.Module):
    """The way from a vector to a law."""

    @abc.abstractmethod
    def law(self, vector: Array) -> Law:
        """Return the law with these parameters."""

    @abc.abstractmethod
    def prior(self, segments: Segments) -> NormalPrior:
        """Return the prior of the vector."""


class PlainCoding(Coding):
    """The vector of any law is its floats in a row, starting from their present values."""

    template: Law

    def law(self, vector: Array) -> Law:
        return with_flat_parameters(self.template, vector)

    def prior(self, segments: Segments) -> NormalPrior:
        mean = np.concatenate([np.ravel(v) for v in parameters_of(self.template).values()])
        return NormalPrior(mean.astype(np.float64), np.full(len(mean), np.inf))


# The built-in laws start from the scales of the data, so that units do not matter. Their priors are
# far wider than any useful data set leaves open, and keep a parameter finite that it does not fix.


class CoastCoding(Coding):
    """The vector is the logarithm of the friction."""

    def law(self, vector: Array) -> Coast:
        return evolve(Coast(), friction=jnp.exp(vector[0]))

    def prior(self, segments: Segments) -> NormalPrior:
        return NormalPrior(-np.log([2 * _duration(segments)]), np.array([3.0]))


def _positive(value: Array) -> Array:
    """Map all numbers to positive ones, and those above 3 nearly to themselves."""
    return (value + jnp.sqrt(value**2 + 4)) / 2


class BurstCoding(Coding):
    """k0, k1 and k2 in `units`, turn, and log turn_rate. Positive k0 and k2 keep speed in bounds.

    The three are far from independent, and a search in their logarithms would have to follow a
    narrow, bent valley. A single burst is better described by them, though: if `factored`, the
    thrust is (k0 + gain speed)(1 - speed / top), and the vector begins log k0, log gain, log top.
    """

    units: np.ndarray
    factored: np.ndarray

    def law(self, vector: Array) -> Burst:
        plain = self.units * jnp.stack([_positive(vector[0]), vector[1], _positive(vector[2])])
        k0, gain, top = jnp.exp(vector[:3])
        k0, k1, k2 = jnp.where(self.factored, jnp.stack([k0, gain - k0 / top, gain / top]), plain)
        return evolve(Burst(), k0=k0, k1=k1, k2=k2, turn=vector[3], turn_rate=jnp.exp(vector[4]))

    def prior(self, segments: Segments) -> NormalPrior:
        heading = segments.own["heading"]
        turn = np.median(heading[:, -1] - heading[:, 0])
        mean = np.array([10.0, 0.0, 20.0, turn, np.log(2 / _duration(segments))])
        return NormalPrior(mean, np.array([100.0, 200.0, 200.0, np.pi, 1.5]))


def _duration(segments: Segments) -> float:
    return float(np.median(segments.steps.sum(axis=1)))


def top_speed(law: Burst) -> float:
    """Return the speed at which the thrust is spent."""
    return float((law.k1 + np.sqrt(law.k1**2 + 4 * law.k0 * law.k2)) / (2 * law.k2))


def coding_of(law: Law, segments: Segments) -> Coding:
    if type(law) is Coast:
        return CoastCoding()
    if type(law) is Burst:
        speed = segments.own["speed"].max() or 1.0
        units = 0.02 * np.array([speed, 1, 1 / speed]) / _duration(segments)
        return BurstCoding(units, np.array(False))
    return PlainCoding(with_parameters(law, map(np.asarray, parameters_of(law).values())))
