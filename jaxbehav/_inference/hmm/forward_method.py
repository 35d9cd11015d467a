"""`ForwardMethod`: a base for small methods with hidden states. CONTRIBUTING.md has an example.

A subclass gives its forward algorithm and its best path. From those, this file fits by Newton's
method, smooths by differentiating the likelihood, cross-validates, and gives pseudo-residuals.
"""

import abc
import dataclasses
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy
import scipy.sparse as sparse
from jaxtyping import Array, Bool, Float, Int

from ..._data.tracks import Tracks
from ..._errors import quietly
from ..._machine import computing
from ..._model import design
from ..._model.distribution import from_link, to_link
from ..._model.model import Model, bases_of, owner_of, terms_of, with_terms
from ..._model.term import Basis, Term, flat_coef, with_flat_coef
from ..._notes import Kind, of_kind
from ..._rows.rows import Cutting
from .. import support
from ..fit_tables import off_link
from ..method import Estimated, HeldOut, Holdout
from ..options import Options
from ..support import Feature
from .decoding import Forecast, Passes
from .held_out import reference_in_words
from .likelihood import rows_in_a_chunk
from .method import HiddenMethod, model_and_cutting
from .parameters import initial_of, parameters_of, with_parameters
from .row_probabilities import markov_chain_of
from .series import FOLLOWS

# The farthest from the optimum, in standard errors, that counts as converged.
_CONVERGED = 1e-3
_Z_95 = 1.959964


class HiddenRows(NamedTuple):
    """What a model says of the rows of all the animals, which lie end to end."""

    initial: Float[Array, " states"]
    # From each state to each other, with zeros on the diagonal; and the usual time between rows.
    rates: Float[Array, "states states"]
    interval: float
    # Whether a row begins a track, or follows a hole.
    is_first: Bool[Array, " n"]
    # The density of each row's measurements and label in each state, up to a factor for the row.
    density: Float[Array, "n states"]


class _ForwardPasses(Passes):
    """The results row by row, from the two algorithms of a `ForwardMethod`."""

    def __init__(self, method: "ForwardMethod", model: Model, cutting: Cutting) -> None:
        super().__init__(model, cutting, rows_in_a_chunk(model, cutting))
        self._method = method
        self._series = jax.tree.map(jnp.asarray, self.real_rows(list(self.chunks())))
        is_new = np.diff(self.track_numbers(), prepend=-1) != 0
        self._is_first = jnp.asarray(is_new | np.roll(self._series.fate != FOLLOWS, 1))

    def log_density(self, model: Model) -> Float[Array, "n states"]:
        return markov_chain_of(model, self._series).log_fit.T

    def _rows(self, model: Model, log_density: Array) -> HiddenRows:
        states, rates = model.states, jnp.zeros((len(model.states),) * 2)
        for source, target in model.transitions:
            eta = flat_coef(model.rates[owner_of(model, (source, target))[0]], jnp)[0]
            place = states.index(source), states.index(target)
            rates = rates.at[place].set(design.rate(model.link, eta))
        initial = jnp.stack([initial_of(model)[state] for state in states])
        density = jnp.exp(log_density - log_density.max(axis=1, keepdims=True))
        return HiddenRows(initial, rates, model._interval or 1.0, self._is_first, density)

    def log_likelihood(self, model: Model, log_density: Array) -> Float[Array, ""]:
        rows = self._rows(model, log_density)
        scaled = (self._method.predicted(rows) * rows.density).sum(axis=1)
        return (jnp.log(scaled) + log_density.max(axis=1)).sum()

    def forecast(self) -> Forecast:
        rows = self._rows(self.model, self.log_density(self.model))
        predicted = np.asarray(self._method.predicted(rows)).T
        joint = predicted * np.asarray(rows.density).T
        return Forecast(predicted, joint / joint.sum(axis=0))

    def smoothed(self) -> Float[np.ndarray, "states n"]:
        """A state's probability is the derivative of the log-likelihood by its log density."""
        gradient = jax.grad(self.log_likelihood, argnums=1)
        return np.asarray(gradient(self.model, self.log_density(self.model))).T

    def best_path(self) -> Int[np.ndarray, " n"]:
        return self._method.best_path(self._rows(self.model, self.log_density(self.model)))


class _Problem:
    """The likelihood as a function of one vector: the rates, and then the distributions.

    Probabilities, such as `initial`, keep the values of the start.
    """

    def __init__(self, start: Estimated, passes: _ForwardPasses) -> None:
        self.passes, self._model, self._terms = passes, start.model, terms_of(start.model)
        has_error = {row[:2] for row in start.parameters if np.isfinite(row[3])}
        values = parameters_of(start.model)
        self.places = [
            p for p in values if p.owner in has_error and p.link not in ("logit", "odds")
        ]
        rates = [flat_coef(term)[0] for term in self._terms.values()]
        self._first = np.array([*rates, *(to_link(p.link, values[p]) for p in self.places)])
        self.loss = jax.jit(jax.value_and_grad(self._loss))
        self.hessian = jax.jit(jax.hessian(self._loss))

    def model_at(self, vector: Array | np.ndarray) -> Model:
        terms = {
            owner: with_flat_coef(term, vector[index : index + 1])
            for index, (owner, term) in enumerate(self._terms.items())
        }
        etas = zip(self.places, vector[len(terms) :], strict=True)
        values = {place: from_link(place.link, eta) for place, eta in etas}
        return with_parameters(with_terms(self._model, terms), values)

    def _loss(self, vector: Array, is_used: Bool[Array, " n"]) -> Float[Array, ""]:
        """The measurements of the other rows count as missing."""
        model = self.model_at(vector)
        log_density = jnp.where(is_used[:, None], self.passes.log_density(model), 0)
        return -self.passes.log_likelihood(model, log_density)

    def minimum(self, is_used: Bool[np.ndarray, " n"]) -> np.ndarray:
        return scipy.optimize.minimize(
            lambda vector: jax.device_get(self.loss(vector, is_used)),
            self._first,
            jac=True,
            hess=lambda vector: np.asarray(self.hessian(vector, is_used)),
            method="trust-exact",
        ).x


class ForwardMethod(HiddenMethod):
    """A subclass needs a `name`, `predicted` and `best_path`.

    The fit starts from that of "hidden", which also checks the tracks, names the states, and gives
    the time and the switches that a printed fit shows.
    """

    supports = support.HIDDEN.without(
        *(Feature.COVARIATES, Feature.DWELL, Feature.MEMORY, Feature.LEARNING, Feature.OPTIONS),
        *(Feature.DISTRIBUTED, Feature.DRAWN_PATHS, Feature.PREPARE, Feature.SAMPLE),
    )

    @abc.abstractmethod
    def predicted(self, rows: HiddenRows) -> Float[Array, "n states"]:
        """The states' probabilities at each row, given the rows before it. This is traced."""

    @abc.abstractmethod
    def best_path(self, rows: HiddenRows) -> Int[np.ndarray, " n"]:
        """The number of each row's state, on the most probable path."""

    def passes(
        self, model: Model, tracks: Tracks, max_gap: float | None, further: Sequence[Basis] = ()
    ) -> _ForwardPasses:
        return _ForwardPasses(self, *model_and_cutting(model, tracks, max_gap, further))

    def _started(
        self, model: Model, tracks: Tracks, options: Options
    ) -> tuple[Estimated, _Problem]:
        parameters = jax.tree.leaves(model.emissions, lambda node: isinstance(node, Term))
        if bases_of(model) or any(isinstance(value, Term) for value in parameters):
            self.supports.require(Feature.COVARIATES)
        start = super().fit(model, tracks, options)
        with quietly():
            return start, _Problem(start, self.passes(start.model, tracks, options.max_gap))

    def fit(self, model: Model, tracks: Tracks, options: Options) -> Estimated:
        """By maximum likelihood, with errors from the observed information."""
        with computing():
            start, problem = self._started(model, tracks, options)
            every_row = np.ones(len(problem.passes.cell), bool)
            vector = problem.minimum(every_row)
            loss, gradient = jax.device_get(problem.loss(vector, every_row))
            covariance = np.linalg.pinv(problem.hessian(vector, every_row), hermitian=True)
            model = jax.device_get(problem.model_at(jnp.asarray(vector)))
        converged = bool(abs(gradient @ covariance @ gradient) < _CONVERGED**2)
        notes: list[str] = [*of_kind(start.notes, Kind.DROPPED)]
        if not converged:
            notes.append("The fit did not converge. Try fewer states.")
        rates = len(vector) - len(problem.places)
        precision = sparse.csr_array(np.linalg.pinv(covariance[:rates, :rates], hermitian=True))
        rows: dict[tuple, tuple] = {row[:2]: (*row[:3], *[np.nan] * 3) for row in start.parameters}
        errors = np.sqrt(covariance.diagonal())
        for place, eta, error in zip(problem.places, vector[rates:], errors[rates:], strict=True):
            summary = eta, error, eta - _Z_95 * error, eta + _Z_95 * error
            rows[place.owner] = (*place.owner, *off_link(place.link, summary))
        return dataclasses.replace(
            start,
            model=model,
            log_likelihood=-float(loss),
            converged=converged,
            posteriors=[dataclasses.replace(p, precision=precision) for p in start.posteriors],
            notes=notes,
            remarks=(),
            parameters=list(rows.values()),
        )

    def held_out(
        self,
        models: Mapping[str, Model],
        reference: Model,
        tracks: Tracks,
        holdout: Holdout,
        options: Options,
    ) -> HeldOut:
        """Each split's fit starts from the fit of "hidden" to all the rows."""
        started = [self._started(m, tracks, options) for m in (*models.values(), reference)]
        first, passes = started[0][0], started[0][1].passes
        each = enumerate(passes.by_recording())
        groups = np.concatenate([holdout.groups(i, r, passes.cell[rows]) for i, (r, rows) in each])
        is_test, trained, tested = holdout.drawn(passes.cutting)
        scores = np.zeros((2, len(started), holdout.splits))
        for number, (_, problem) in enumerate(started):
            for split, is_held in enumerate(is_test[groups].T):
                vector = problem.minimum(~is_held)
                scores[:, number, split] = [
                    -problem.loss(vector, m)[0] for m in (~is_held, is_held)
                ]
        switches = sum((first.totals or {})[pair] for pair in first.model.transitions)
        return HeldOut(
            train=scores[0],
            test=scores[1],
            trained=trained,
            tested=tested,
            switches=switches / (trained + tested),
            notes=of_kind(first.notes, Kind.DROPPED),
            reference=reference_in_words(models, started[-1][0].model),
        )
