"""The options of a fit, and the steps of a fit that depend on nothing else."""

import dataclasses
from typing import NamedTuple

import numpy as np
import optax

from .._errors import InputError, unknown
from .._model.categories import Random
from .._model.model import Model, with_terms
from .._model.term import Part, Sum, evolve
from .._model.trainable import TRAINABLE
from .._regression.columns import Columns
from .._regression.estimate import Estimate, Settings
from .._regression.penalties import Penalty
from .._regression.posterior import Posterior
from .._rows.dataset import Groups
from .._rows.rows import Cutting

_CLUSTERS = ("animal", "recording")
PRECISIONS = {"float64": np.float64, "float32": np.float32}
# The farthest from the optimum, in standard errors, that counts as converged.
_CONVERGED = 1e-3
_FEW_CLUSTERS = 10


class Options(NamedTuple):
    """The arguments of `fit`, and then those that only the library itself sets."""

    penalty: str | Penalty | None = "auto"
    likelihood: str = "frames"
    # A length of time makes segments the clusters. It needs `look_for_differences=False`.
    cluster: str | float | None = None
    max_gap: float | None = None
    precision: str = "float64"
    optimizer: optax.GradientTransformation | None = None
    distributed: bool = False
    # Whether a term that the data do not support may shrink away, and its error with it.
    select: bool = True
    # Whether to look for differences between the animals that the model does not allow for.
    look_for_differences: bool = True
    # How often, at most, the probabilities of the neighbours' states are taken anew from the fit.
    rounds_of_neighbor_states: int = 3
    # Whether the model's laws and noise were fitted to these tracks, so that no start is sought.
    resumes: bool = False


def check_options(options: Options) -> None:
    penalty, optimizer = options.penalty, options.optimizer
    is_auto = isinstance(penalty, str) and penalty == "auto"
    if not (penalty is None or callable(penalty) or is_auto):
        raise InputError(
            f'penalty must be "auto", None or a function of the model, not {penalty!r}.'
        )
    if options.cluster is not None and options.cluster not in _CLUSTERS:
        raise InputError(unknown("cluster", options.cluster, _CLUSTERS))
    if options.precision not in PRECISIONS:
        raise InputError(unknown("precision", options.precision, PRECISIONS))
    if not isinstance(optimizer, optax.GradientTransformation | None):
        raise InputError(f"optimizer must be like optax.adam(0.05), but it is {optimizer!r}.")


def settings_of(options: Options, plain: bool = False) -> Settings:
    """`plain` leaves out the user's penalty and optimiser, which are meant for the rates."""
    settings = Settings(
        options.penalty, options.select, options.optimizer, options.cluster is not None
    )
    return (
        settings._replace(penalty=options.penalty and "auto", optimizer=None) if plain else settings
    )


def with_spread(part: Part, sd: float | None) -> Part:
    factors = (evolve(b, sd=np.array(sd)) if isinstance(b, Random) else b for b in part.factors)
    return part.with_factors(tuple(factors))


def fitted_model(model: Model, columns: Columns, result: Estimate) -> Model:
    """The model with the estimated coefficients, and the variance of each random term."""
    model, terms = columns.with_coef(result.coef, model), {}
    for owner in columns.without_parameters().owners:
        spreads = [
            result.random_sds.get(s.columns.start) for s in columns.slots if s.owner == owner
        ]
        terms[owner] = Sum(tuple(map(with_spread, model.rates[owner].parts, spreads)))
    return with_terms(model, terms)


def not_converged(result: Estimate) -> list[str]:
    if result.distance <= _CONVERGED:
        return []
    pairs = ", ".join(" → ".join(pair) for pair in result.posterior.owners if pair != TRAINABLE)
    return [
        f"The fit of {pairs} did not converge: it is still {result.distance:.2g} standard errors "
        "from the optimum. A term may separate switches from non-switches perfectly. Use "
        'penalty="auto", the default optimiser and precision, or a simpler model.'
    ]


def clusters_of(by: str | float | None, cutting: Cutting) -> np.ndarray | None:
    """The cluster of each group that the rows were tagged with, through all the processes."""
    groups, processes = cutting.tagger, cutting.processes
    if by is None or not isinstance(groups, Groups):
        return None
    ranks, count = groups.ranks(processes, by, cutting.tracks.same_animals)
    if count == 1:
        raise InputError(f"cluster={by!r} needs more than one {by}.")
    return processes.joined(ranks)


def by_cluster(posterior: Posterior, clusters: np.ndarray | None) -> Posterior:
    if clusters is None or posterior.scores is None:
        return posterior
    scores = np.zeros((clusters.max() + 1, posterior.scores.shape[1]))
    np.add.at(scores, clusters, posterior.scores)
    return dataclasses.replace(posterior, scores=scores)


def note_on_clusters(by: str | float | None, clusters: np.ndarray | None) -> list[str]:
    if clusters is None or by not in _CLUSTERS or clusters.max() + 1 >= _FEW_CLUSTERS:
        return []
    return [f"Errors clustered by {by} are rough with only {clusters.max() + 1} of them."]
