"""A model with its networks trained, on what its other terms leave out."""

import dataclasses
from collections.abc import Callable

import numpy as np

from ..._likelihoods.columns import Columns
from ..._likelihoods.poisson.regression import regression_of
from ..._machine import in_threads
from ..._model.links import rate_and_slope
from ..._model.model import Model, Transition, terms_of, with_terms
from ..._model.network import Network, networks_in
from ..._model.term import Sum, evolve
from ..._progress import progress_bar
from ..._rows.binding import Bound
from ..._rows.dataset import Dataset
from ..estimate import Settings, estimate
from ..posterior import Posterior
from .examples import examples_of
from .training import learned_layers

NETWORK_NOTE = (
    "A transition that has a Network gets no intervals or p-values, and the fit no AIC, as these "
    "would leave out all that the hidden layers learned. Judge it on held-out time."
)


def without_networks(model: Model) -> Model:
    terms = terms_of(model).items()
    return with_terms(model, {o: Sum(tuple(p for p in t.parts if p.is_product)) for o, t in terms})


class Lesson:
    """What the networks of one transition can learn from a dataset. Its rows count as frames."""

    def __init__(self, bound: Bound, owner: Transition, data: Dataset) -> None:
        self.owner, self.term = owner, bound.model.rates[owner]
        self.networks = networks_in(self.term)
        self.others = Columns(without_networks(bound.model), (owner,)).centered(bound.samples)
        self.objective = regression_of(self.others, data)
        self.found = examples_of(self.networks, self.others, owner, data)

    def learned(
        self, coef: np.ndarray, weights: np.ndarray | None, report: Callable[[], object]
    ) -> Sum:
        """The transition's term. `coef` is that of the `others`, and `weights` are the groups'."""
        if self.found is None:
            return self.term
        examples, design = self.found
        expected = examples.exposure * rate_and_slope(self.others.model.link, design @ coef)[0]
        weight = np.ones(len(expected)) if weights is None else weights[examples.group]
        layers = iter(learned_layers(self.networks, examples, expected, weight, report))
        return Sum(
            tuple(
                evolve(part, layers=next(layers), coef=None) if isinstance(part, Network) else part
                for part in self.term.parts
            )
        )


def owners_of_networks(model: Model) -> list[Transition]:
    return [owner for owner, term in terms_of(model).items() if networks_in(term)]


def with_trained_networks(bound: Bound, data: Dataset) -> Bound:
    def trained(owner: Transition, report: Callable[[], object]) -> Sum:
        lesson = Lesson(bound, owner, data)
        others = estimate(lesson.others, lesson.objective, Settings())
        return lesson.learned(others.coef, None, report)

    if not (owners := owners_of_networks(bound.model)):
        return bound
    with progress_bar("Training", None) as bar:
        terms = in_threads(trained, owners, bar.update, together=False)
    return bound._replace(model=with_terms(bound.model, dict(zip(owners, terms, strict=True))))


def without_intervals(posterior: Posterior, columns: Columns) -> Posterior:
    """For a transition that has a network, and the parameters that may follow these columns."""
    owners = owners_of_networks(columns.model)
    marked = columns.spread([slot.owner in owners for slot in columns.slots])
    if not marked.any():
        return posterior
    marked = np.pad(marked, (0, len(posterior.free) - columns.size), constant_values=True)
    return dataclasses.replace(posterior, uncalibrated=marked)
