"""The gap likelihood: the probability of each row's state given the row before, by whatever route.

This is the likelihood of a Markov process that is seen as panel data, and it is maximised with
Fisher's information in place of the Hessian (Kalbfleisch and Lawless, 1985).
"""

import functools
from collections.abc import Callable, Iterator
from typing import ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy.sparse.csgraph import shortest_path

from ..._data.tracks import Tracks
from ..._devices import Kernel, room_for_cache, send
from ..._errors import InputError, listing, unknown
from ..._model.animal import Names, Reads
from ..._model.kernels import kernel_for
from ..._model.model import Model, Transition, sharers, terms_of
from ..._model.term import flat_coef
from ..._regression.autodiff import RowGradients, RowObjective, Vector, Weighted, has_covariates
from ..._regression.columns import Columns, is_random
from ..._regression.objective import Coef, Matrix, Objective, as_dense, as_matrix
from ..._rows.chunks import Store, slices, taken
from ..._rows.dataset import Dataset
from ..._rows.plan import names_for
from ..._rows.rows import AbstractRows, Cutting
from ..._rows.totals import Totals
from .. import support
from ..likelihood import Likelihood
from .gap_probabilities import (
    MOST_STEPS,
    TOLERANCE,
    by_part,
    end_probabilities,
    probability_of,
    refined,
)
from .gap_rows import GAPS, Gaps, flow_of, gaps_of, obstacle_to_gaps

_LEAST_PROBABILITY = 1e-300
# An outcome that is less likely than this adds nothing to the information.
_NEGLIGIBLE = 1e-12
# An interval costs as much as this many rows of the frame likelihood, so sampling pays sooner.
_COST = 6
_SAMPLE = 48_000
# Intervals are sorted by their steps within windows of this many chunks.
_CHUNKS_IN_A_WINDOW = 16
_AS_SEEN = -1
# A max_gap that no step exceeds.
NO_LIMIT = 1e300
# The probability that each interval ends in some state, and its derivative by the coefficients.
Outcome = tuple[Float[Array, " n"], RowGradients]


def _outcome(model: Model, shift: Array, end: Array, coef: Vector, gaps: Gaps) -> Outcome:
    """Each interval has a copy of the coefficients, so one backward pass gives all gradients."""

    def total(copies: Array) -> tuple[Array, Array]:
        at_end = end_probabilities(model, by_part(model, copies, shift), gaps, gaps.steps.max())
        state = jnp.where(end == _AS_SEEN, gaps.end, end)
        probability = probability_of(at_end, state).astype(coef.dtype)
        return probability.sum(), probability

    copies = jnp.broadcast_to(coef[:, None], (len(coef), len(gaps.exposure)))
    gradients, probability = jax.grad(total, has_aux=True)(copies)
    return probability, gradients


@Kernel
def _scores(outcome: Outcome, chunk: Weighted) -> RowGradients:
    probability, gradients = outcome
    return chunk.times(gradients / jnp.maximum(probability, _LEAST_PROBABILITY)[None])


@Kernel
def _add_loss(total: Array, outcome: Outcome, chunk: Weighted) -> Array:
    logs = chunk.times(jnp.log(jnp.maximum(outcome[0], _LEAST_PROBABILITY)))
    return total - jnp.append(_scores.function(outcome, chunk).sum(axis=1), logs.sum())


@Kernel
def _add_information(total: Array, outcomes: list[Outcome], chunk: Weighted) -> Array:
    """Sum over every state in which each interval might have ended. The last takes the rest."""
    rounding = 10 * jnp.finfo(chunk.rows.exposure.dtype).eps
    left = 1 - sum(probability for probability, _ in outcomes)
    gradients = sum(gradient for _, gradient in outcomes)
    for probability, gradient in [*outcomes, (jnp.where(left > rounding, left, 0), gradients)]:
        matters = (probability > _NEGLIGIBLE) & (chunk.weight > 0)
        scaled = jnp.where(matters[None], gradient * jnp.sqrt(chunk.weight / probability)[None], 0)
        total += scaled @ scaled.T
    return total


class GapObjective(RowObjective):
    is_exact = False

    def __init__(
        self, likelihood: Likelihood, columns: Columns, data: Dataset, is_penalized: bool
    ) -> None:
        super().__init__(likelihood, columns, data)
        # The steps leave more error than this.
        self.tolerance = max(self.tolerance, 1e-8)
        self.rows, self._is_penalized, self._unsettled = _COST * self.rows, is_penalized, 0
        self._is_still = flow_of(self.model, data.names)[0].is_still
        self._latest: tuple[Coef, np.ndarray, Coef] | None = None

    def _blocks(self) -> Iterator[Gaps]:
        return gaps_of(self.columns.model, self._cutting)

    def _length(self, rows: AbstractRows) -> int:
        return _CHUNKS_IN_A_WINDOW * self.likelihood.chunk_length(rows)

    def _chunks(self) -> Iterator[Weighted]:
        for window, used in self._stored():
            yield from slices(window, used, self.likelihood.chunk_length(window.rows))

    def _copy(self) -> Self:
        other = super()._copy()
        other._latest, other._overlaps = None, self._overlaps
        return other

    def _outcome_in(self, end: int) -> Callable[[Vector, AbstractRows], Outcome]:
        return kernel_for(_outcome, self.model, self.columns.shift, np.array(end, np.int32))

    def _loss_adder(self) -> Callable[[Array, Vector, Weighted], Array]:
        outcome = self._outcome_in(_AS_SEEN)
        return lambda total, coef, chunk: _add_loss(total, outcome(coef, chunk.rows), chunk)

    def _hessian_adder(self) -> Callable[[Array, Vector, Weighted], Array]:
        ends = [self._outcome_in(end) for end in range(len(self.data.names.states) - 1)]
        return lambda total, coef, chunk: _add_information(
            total, [outcome(coef, chunk.rows) for outcome in ends], chunk
        )

    def _row_gradients(self) -> Callable[[Vector, Weighted], RowGradients]:
        outcome = self._outcome_in(_AS_SEEN)
        return lambda coef, chunk: _scores(outcome(coef, chunk.rows), chunk)

    def _expected(self, target: str) -> Callable[[Vector, AbstractRows], Outcome]:
        return self._outcome_in(self.data.names.states.index(target))

    def loss(self, coef: Coef) -> tuple[np.ndarray, Coef]:
        """The latest is kept, as `hessian` needs it again."""
        if self._latest is None or not np.array_equal(self._latest[0], coef):
            self._latest = coef.copy(), *super().loss(coef)
        return self._latest[1:]

    @functools.cached_property
    def _overlaps(self) -> Float[np.ndarray, "size size"]:
        """How far the design's columns overlap in time, as shares of their transition's time."""
        gram = as_dense(self.frames.hessian(np.zeros((1, self.size))))[0]
        return gram / np.maximum(gram.diagonal(), 1e-300)[self.columns.intercept]

    def hessian(self, coef: Coef) -> Matrix:
        """If a rate is best at zero, the information vanishes faster than the gradient does.

        The Hessian then tends to that gradient. So gradients are added, which are zero at any other
        optimum: those of intercepts, and of tiles that no penalty keeps from a rate of zero.
        """
        parts = [slot.part for slot in self.columns.slots]
        bare = [bool(p.factors) and p.is_discrete and not is_random(p) for p in parts]
        bare = self.columns.spread(bare) & (not self._is_penalized)
        total = self._hessians(coef)
        for matrix, gradient in zip(total, np.maximum(self.loss(coef)[1], 0), strict=True):
            matrix += self._overlaps * gradient[self.columns.intercept] + np.diag(gradient * bare)
        return as_matrix(total)

    def _changes_by_group(self, coef: Vector, pair: Transition) -> Float[np.ndarray, "2 groups"]:
        """The changes from one of these states to the other by the next row: seen and expected."""
        source, target = map(self.data.names.states.index, pair)
        outcome, totals = self._outcome_in(target), np.zeros((self.data.groups, 2))
        for chunk in self._chunks():
            probability, rows = np.asarray(outcome(coef, chunk.rows)[0]), chunk.rows
            counts = (np.asarray(chunk.weight) > 0) & (np.asarray(rows.source) == source)  # pyright: ignore
            changes = np.c_[np.asarray(rows.end) == target, probability]  # pyright: ignore
            np.add.at(totals, np.asarray(chunk.tag)[counts], changes[counts])
        return self.data.processes.joined(totals).T

    def group_totals(self, coef: Coef) -> dict[Transition, np.ndarray]:
        changes = functools.partial(self._changes_by_group, send(coef[0]))
        return {
            owner: np.sum([changes(pair) for pair, _ in sharers(self.model, owner)], axis=0)
            for owner in self.columns.owners
        }

    def refine(self, coef: Coef) -> bool:
        """Take more steps, if the error of the present ones matters."""
        if self._is_still:
            return False
        on_device, outcome = send(coef[0]), self._outcome_in(_AS_SEEN)
        finer, errors = Store[Weighted](room_for_cache()), [np.zeros(3)]
        for window, _ in self._stored():
            length = self.likelihood.chunk_length(window.rows)
            window, in_window = refined(window, length, lambda gaps: outcome(on_device, gaps)[0])
            finer.add(window)
            errors.append(np.array(jax.device_get(in_window)))
        largest, total, unsettled = self.data.processes.joined(np.array(errors)).T
        count = self.data.processes.total(np.array(sum(self._used)))
        if largest.max() <= 30 * TOLERANCE and total.sum() <= count * TOLERANCE / 2:
            return False
        self._store, self._latest, self._unsettled = finer, None, int(unsettled.sum())
        return True

    def first_approximation(self, start: Coef) -> Self:
        """A sample gives a start, and shows how many steps the intervals will need."""
        self._require_every_source()
        first = self.thinned(_SAMPLE, 0) if self.rows > 3 * _SAMPLE else self
        first.refine(start)
        if not all(np.isfinite(part).all() for part in first.loss(start)):
            raise InputError(
                f"{GAPS} met NaN or infinity between two rows. A law of motion or a covariate, or "
                "its derivative, has no value at a place that the laws lead to."
            )
        return first

    def _require_every_source(self) -> None:
        exposure, states = self.data.totals.exposure, self.data.names.states
        for owner in self.columns.owners:
            if not any(exposure[states.index(a)] for (a, _), _ in sharers(self.model, owner)):
                raise InputError(
                    f"No interval starts in {owner[0]!r}, so its rates cannot be fitted. "
                    f"{GAPS} allows for missed switches, but not for a hidden state."
                )

    def notes(self) -> list[str]:
        seen = set(self.data.totals.transitions(self.data.names))
        notes = super().notes() + [
            f"{owner[0]} → {owner[1]} never shows from one row to the next, so the evidence on "
            "its rate is indirect."
            for owner in self.columns.owners
            if not any(pair in seen for pair, _ in sharers(self.model, owner))
        ]
        if self._unsettled:
            notes.append(
                f"{self._unsettled} interval(s) are too long for their rates to be integrated in "
                f"{MOST_STEPS:,} steps, so their share is rough. max_gap= leaves long ones out."
            )
        return notes


def _log_probabilities(model: Model, gaps: Gaps, steps: Array) -> Float[Array, " n"]:
    coef = jnp.concatenate([flat_coef(term, jnp) for term in terms_of(model).values()])
    parts = by_part(model, coef[:, None], np.zeros(len(coef)))
    probability = probability_of(end_probabilities(model, parts, gaps, steps), gaps.end)
    return jnp.log(jnp.where(has_covariates(model, gaps.scene), jnp.maximum(probability, 0.0), 1.0))


def _enough_steps(model: Model, gaps: Gaps) -> Array:
    """Double the steps until no interval's log-likelihood changes any more."""
    arrays, rest = eqx.partition(model, eqx.is_inexact_array)
    fixed = eqx.combine(jax.lax.stop_gradient(arrays), rest)

    def doubled(state: tuple) -> tuple:
        steps, coarse, _ = state
        fine = _log_probabilities(fixed, gaps, steps)
        return 2 * steps, fine, ((fine == coarse) | (jnp.abs(fine - coarse) <= TOLERANCE)).all()

    def is_unsettled(state: tuple) -> Array:
        steps, logs, is_settled = state
        return ~is_settled & ~jnp.isnan(logs).any() & (steps <= MOST_STEPS)

    start = jnp.ones((), int), jnp.full_like(gaps.exposure, jnp.inf), jnp.array(False)
    return jax.lax.while_loop(is_unsettled, doubled, start)[0] // 2


class GapLikelihood(Likelihood[Gaps]):
    name: ClassVar[str] = "gaps"
    supports: ClassVar[support.Support] = support.GAPS
    sees_every_switch: ClassVar[bool] = False
    follows_motion: ClassVar[bool] = True
    reads_scans: ClassVar[bool] = True

    def log_likelihood(self, model: Model, rows: Gaps) -> Float[Array, " n"]:
        if flow_of(model, rows.scene.names)[0] != rows.flow:
            raise InputError(
                "This model's laws move other variables than those of the model that the tracks "
                "were prepared for. Call jb.prepare with this one."
            )
        steps = jnp.ones((), int) if rows.flow.is_still else _enough_steps(model, rows)
        return _log_probabilities(model, rows, steps)

    def require_suitable(self, model: Model, tracks: Tracks) -> None:
        for state in () if model.transitions else (*model.motion, *model.on_entry):
            if state not in tracks.states:
                problem = unknown("state", state, tracks.states)
                raise InputError(
                    f"motion or on_entry names a state that the tracks lack. {problem}"
                )
        if obstacle := obstacle_to_gaps(model, names_for([model], tracks)):
            raise InputError(obstacle)

    def require_possible(self, model: Model, tracks: Tracks, names: Names, totals: Totals) -> None:
        allowed = np.zeros((len(names.states),) * 2)
        for source, target in model.transitions:
            allowed[names.states.index(source), names.states.index(target)] = 1
        jumps = shortest_path(allowed)
        for (a, b), count in sorted(totals.switches.items()):
            if np.isinf(jumps[a, b]):
                lacking = [state for state in model.states if state not in tracks.states]
                hint = f" The tracks lack the model's {listing(lacking)}." if lacking else ""
                raise InputError(
                    f"The data show {names.states[a]} → {names.states[b]} {count} time(s), which "
                    "the model cannot reach even through other states: "
                    f"{'; '.join(totals.examples[a, b])}. Add a transition.{hint}"
                )

    def longest_step(self, max_gap: float | None) -> float | None:
        return NO_LIMIT if max_gap is None else max_gap

    def add_reads(self, model: Model, names: Names, reads: Reads) -> None:
        needed = flow_of(model, names)[1]
        reads.own |= needed.own
        reads.other |= needed.other
        reads.looks |= needed.looks
        reads.reach = max(reads.reach, needed.reach)

    def cut(self, model: Model, cutting: Cutting) -> Iterator[Gaps]:
        """The longest intervals share their chunks, and so their many steps."""
        for gaps in gaps_of(model, cutting):
            yield taken(gaps, np.argsort(-gaps.exposure, kind="stable"))

    def chunk_length(self, rows: AbstractRows) -> int:
        return max(128, 1024 >> (len(rows.scene.present) - 1).bit_length())

    def objective(self, columns: Columns, data: Dataset, is_penalized: bool) -> Objective:
        return GapObjective(self, columns, data, is_penalized)
