"""`fit`: from a model and tracks to a `Fit`."""

from collections.abc import Callable
from typing import Any

import numpy as np

from .._data.tracks import Tracks
from .._errors import InputError, unknown, warn
from .._machine import computing, in_threads
from .._model.categories import Random
from .._model.model import Model, Transition, terms_of, with_terms
from .._model.term import Sum, evolve
from .._progress import progress_bar
from .._team import team_for
from . import cautions
from .gaps.fit import estimate_gaps
from .gaps.plan import plan_gaps, require_reachable
from .likelihood import require_likelihood
from .reading.binding import bind
from .reading.groups import Groups
from .reading.survey import survey
from .result import Fit
from .solving.columns import Columns
from .solving.estimate import Estimate, estimate
from .solving.minibatch import Minibatches
from .solving.objectives import Penalized, SideBySide, Transitions
from .solving.rows import Rows

_CLUSTERS = ("animal", "recording")
# For each precision: its type, and what the optimiser must allow for its rounding.
_PRECISIONS = {
    "float64": (np.float64, {}),
    "float32": (np.float32, {"tolerance": 1e-7, "noise": 1e-7}),
}
# The farthest from the optimum, in standard errors, that counts as converged.
_CONVERGED = 1e-3
_FEW_CLUSTERS = 10


def _check_options(
    penalty: Any, likelihood: str, cluster: Any, precision: str, optimizer: Any, distributed: bool
) -> None:
    if not (
        penalty is None or callable(penalty) or (isinstance(penalty, str) and penalty == "auto")
    ):
        raise InputError(
            f'penalty must be "auto", None or a function of the model, not {penalty!r}.'
        )
    require_likelihood(likelihood, distributed)
    if cluster is not None and cluster not in _CLUSTERS:
        raise InputError(unknown("cluster", cluster, _CLUSTERS))
    if precision not in _PRECISIONS:
        raise InputError(unknown("precision", precision, _PRECISIONS))
    if likelihood == "gaps" and (precision != "float64" or optimizer is not None):
        raise InputError('likelihood="gaps" takes neither precision= nor optimizer=.')
    if optimizer is not None and (distributed or callable(penalty)):
        raise InputError("optimizer= takes neither distributed=True nor a penalty of your own.")


def _fitted(model: Model, columns: Columns, result: Estimate) -> Model:
    """The model with the estimated coefficients, and the spread of each random term."""
    model = columns.with_coef(result.coef, model)
    parts = {leader: [] for leader in columns.leaders}
    fitted = (part for leader in parts for part in model.rates[leader].parts)
    for slot, part in zip(columns.slots, fitted, strict=True):
        sd = np.array(result.spreads.get(slot.columns.start))
        factors = (evolve(b, sd=sd) if isinstance(b, Random) else b for b in part.factors)
        parts[slot.leader].append(part.with_factors(tuple(factors)))
    return with_terms(model, {leader: Sum(tuple(found)) for leader, found in parts.items()})


def _not_converged(result: Estimate) -> str:
    pairs = ", ".join(f"{source} → {target}" for source, target in result.posterior.leaders)
    return (
        f"The fit of {pairs} did not converge: it is still {result.distance:.2g} standard errors "
        "from the optimum. A term may separate switches from non-switches perfectly. Use "
        'penalty="auto", the default optimiser and precision, or a simpler model.'
    )


def fit(
    model: Model,
    tracks: Tracks,
    *,
    penalty: str | Callable[[Model], Any] | None = "auto",
    likelihood: str = "frames",
    cluster: str | None = None,
    max_gap: float | None = None,
    precision: str = "float64",
    optimizer: Any = None,
    distributed: bool = False,
) -> Fit:
    """Fit the rates of switching.

    Args:
        penalty: "auto" picks each term's smoothness by marginal likelihood. None is plain maximum
            likelihood. A function of the model, written with jax.numpy, is subtracted from the
            log-likelihood. `Random` terms have their variances estimated in every case.
        likelihood: "frames" assumes at most one switch between rows. "gaps" allows for any
            number, and follows the model's laws of motion between the rows.
        cluster: "animal" or "recording", for errors that allow for dependence within each.
        max_gap: A longer step between rows is a hole, and adds nothing. By default, ten times the
            usual step for camera frames, and no limit for exact times or with likelihood="gaps".
        precision: "float32" works on each row in float32, and still sums in float64.
        optimizer: An optax optimiser to run on minibatches, in place of L-BFGS.
        distributed: Pool the tracks that the processes of `jax.distributed` each hold.
    """
    _check_options(penalty, likelihood, cluster, precision, optimizer, distributed)
    groups, team = None if cluster is None else Groups(cluster), team_for(distributed)
    dtype, options = _PRECISIONS[precision]
    with computing():
        gaps = plan_gaps(model, tracks, max_gap) if likelihood == "gaps" else None
        limit = max_gap if gaps is None else gaps.reading.max_gap
        data = survey([model], tracks, limit, groups, team, dtype)
        names, clusters = data.reading.names, None if groups is None else groups.ranks(team)[1]
        data.tally.require_switches(tracks, names)
        if clusters == 1:
            raise InputError(f"cluster={cluster!r} needs more than one {cluster}.")
        bound = bind(model, tracks, data)
        notes = [] if model.transitions else cautions.likely_missed_bouts(tracks, data)
        model, notes = bound.model, notes + cautions.beyond_edges(bound)
        if gaps is None:
            data.tally.require_allowed(model, tracks, names)
            notes += cautions.unseen_transitions(model, data.tally, names)
        else:
            require_reachable(model, tracks, names, data.tally)

        def solve(leaders: tuple[Transition, ...], report: Callable) -> tuple[Columns, Estimate]:
            columns = Columns(bound.model, leaders).centered(bound.samples)
            own = None if groups is None else len(groups)
            parts = [
                Transitions(
                    Rows(bound.model, leader, data, columns.shift[cut], own or 1), model.link
                )
                for leader, cut in columns.of.items()
            ]
            if gaps is not None:
                frames = SideBySide(parts)
                return columns, estimate_gaps(
                    columns, frames, tracks, gaps, data, penalty, groups, report
                )
            objective = (
                Penalized(SideBySide(parts), columns, penalty) if callable(penalty) else parts[0]
            )
            descent = (
                {} if optimizer is None else {"descend": Minibatches(optimizer), "tolerance": 1e-7}
            )
            return columns, estimate(
                columns, objective, penalty == "auto", own, report, **options | descent
            )

        # Transitions are independent problems, unless a penalty or missed switches couple them.
        leaders, coupled = tuple(terms_of(model)), callable(penalty) or gaps is not None
        with progress_bar("Fitting", None) as bar:
            tasks = [leaders] if coupled else [(leader,) for leader in leaders]
            results = in_threads(solve, tasks, bar.update, distributed)
        for columns, result in results:
            model = _fitted(model, columns, result)
            notes += result.notes
        notes = data.tally.dropped_note(tracks.time_unit) + notes
        notes += cautions.coarse_frames(model, tracks, data) if gaps is None else []

    stuck = [_not_converged(result) for _, result in results if not result.distance <= _CONVERGED]
    if clusters is not None and clusters < _FEW_CLUSTERS:
        notes.append(f"Errors clustered by {cluster} are rough with only {clusters} of them.")
    for note in notes + stuck:
        warn(note)
    return Fit(
        model=model,
        log_likelihood=sum(result.log_likelihood for _, result in results),
        converged=not stuck,
        notes=tuple(notes + stuck),
        length_unit=tracks.length_unit,
        likelihood=likelihood,
        max_gap=max_gap,
        _posteriors=tuple(result.posterior for _, result in results),
        _samples=bound.samples,
        _states=names.states,
    )
