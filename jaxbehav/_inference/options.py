"""Refuse the trainable covariates and networks that a fit would leave as they are.

The options of a fit, and the steps that depend on nothing else.
"""

import dataclasses
from typing import NamedTuple

import numpy as np
import optax

from .._errors import InputError, listing, unknown
from .._model.categories import Random
from .._model.model import Model, bases_of, is_hidden, with_terms
from .._model.network import networks_in
from .._model.term import Part, Sum, evolve
from .._model.trainable import TRAINABLE, flat_names, trainable_in, with_floats
from .._regression.columns import Columns
from .._regression.estimate import Estimate, Settings
from .._regression.penalties import Penalty
from .._regression.posterior import Posterior
from .._rows.dataset import Groups
from .._rows.rows import Cutting
from .kalman.likelihood import THROUGH_LAWS

_CLUSTERS = ("animal", "recording")
PRECISIONS = {"float64": np.float64, "float32": np.float32}
# The farthest from the optimum, in standard errors, that counts as converged.
_CONVERGED = 1e-3
_FEW_CLUSTERS = 10


class Options(NamedTuple):
    """Those of `fit`, and those that the report needs."""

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
    # How often, at most, the chances of the neighbours' hidden states are taken again from the fit.
    rounds_of_chances: int = 3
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
    """The model with the estimated coefficients, and the spread of each random term."""
    model, terms = columns.with_coef(result.coef, model), {}
    for owner in columns.without_parameters().owners:
        spreads = [result.spreads.get(s.columns.start) for s in columns.slots if s.owner == owner]
        terms[owner] = Sum(tuple(map(with_spread, model.rates[owner].parts, spreads)))
    return with_terms(model, terms)


def not_converged(result: Estimate) -> list[str]:
    if result.distance <= _CONVERGED:
        return []
    pairs = ", ".join(" → ".join(own) for own in result.posterior.owners if own != TRAINABLE)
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
    own, count = groups.ranks(processes, by, cutting.tracks.same_animals)
    if count == 1:
        raise InputError(f"cluster={by!r} needs more than one {by}.")
    return processes.joined(own)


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


def learned_parts(tree: object) -> list[str]:
    return [*trainable_in(tree), *dict.fromkeys(own.label for own in networks_in(tree))]


def _require_slopes(model: Model) -> None:
    for name, covariate in trainable_in(model.rates).items():
        if not flat_names(with_floats(covariate.fn)):
            raise InputError(
                f"{name!r} is trainable, but its function holds no float. Write 2.0 for 2, in a "
                "field that is not static."
            )
    for basis in (b for b in bases_of(model) if b.is_discrete and trainable_in(b)):
        raise InputError(
            f"{basis!r} changes in steps, so it gives the parameters of {basis.name!r} no slope to "
            "follow. Use jb.Linear or jb.Spline for a trainable covariate."
        )


def require_learnable(model: Model, options: Options) -> None:
    if not isinstance(model, Model):
        return
    if found := learned_parts((model.emissions, model.on_entry, model.motion)):
        raise InputError(
            f"Trainable covariates and networks are fitted only in the rates, but {listing(found)} "
            "is in emissions, on_entry or a law. jb.prepare gives the gradient by any of them."
        )
    for name in learned_parts(model.rates):
        if options.likelihood == THROUGH_LAWS.name:
            raise InputError(
                f'likelihood="motion" cannot learn {name!r}. Fit the model without it, and learn '
                "it on jb.decode(fit, tracks, key=0), whose intervals will be too narrow."
            )
        if is_hidden(model) and options.precision != "float64":
            raise InputError(f"With hidden states, learning {name!r} needs the default precision.")
    if networks_in(model.rates) and options.distributed:
        raise InputError("A Network is trained in one process. Leave out distributed=.")
    _require_slopes(model)
