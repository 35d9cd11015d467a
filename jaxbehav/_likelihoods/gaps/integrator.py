"""Chances and their slopes for all intervals, each with as many steps as it needs."""

import copy
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._model.kernels import kernel
from ..._model.model import Model, terms_of, with_terms
from ..._model.term import Sum, evolve
from ..._rows.rows import in_chunks
from ..columns import Columns
from .chances import chance_of, chances, has_covariates, split
from .intervals import Gaps, gaps_at_once
from .plan import Flow

# On the error of one interval's log-likelihood.
TOLERANCE = 1e-3
MOST_STEPS = 4096


@kernel
def _chance_and_slopes(
    model: Model, flow: Flow, coef: Array, shift: Array, gaps: Gaps, steps: Array
) -> tuple[Float[Array, " n"], Float[Array, "size n"], Array]:
    """Each interval has its own copy of the coefficients, so one backward pass gives all slopes."""

    def total(copies: Array) -> tuple[Array, Array]:
        found = chances(model, flow, split(model, copies, shift), gaps, steps)
        return chance_of(found, gaps.end).sum(), chance_of(found, gaps.end)

    copies = jnp.broadcast_to(coef[:, None], (len(coef), len(gaps.length)))
    slopes, chance = jax.grad(total, has_aux=True)(copies)
    return chance, slopes, has_covariates(model, flow, gaps)


def without_coefficients(model: Model) -> Model:
    """Only what the kernels need, so that they compile once whatever the rest."""
    terms = {
        owner: Sum(tuple(evolve(part, coef=None) for part in term.parts))
        for owner, term in terms_of(model).items()
    }
    return evolve(with_terms(model, terms), on_entry={}, arena=None, time_unit=None)


def _take(gaps: Gaps, index: np.ndarray) -> Gaps:
    return jax.tree.map(lambda array: array[..., index], gaps)


class Outcomes(NamedTuple):
    """Of some intervals: for each state asked for, the chance of ending in it, and its slopes."""

    place: np.ndarray
    tag: Any
    chances: list[np.ndarray]
    slopes: list[np.ndarray]


class Integrator:
    """The intervals, each with the number of steps that it needs."""

    def __init__(self, columns: Columns, flow: Flow, groups: list[Gaps]) -> None:
        self.model, self.shift = without_coefficients(columns.model), columns.shift
        self.flow, self.groups = flow, groups
        self.steps = [np.ones(len(gaps.length), dtype=int) for gaps in groups]

    def __len__(self) -> int:
        return sum(map(len, self.steps))

    @property
    def unsettled(self) -> int:
        return sum(int((steps >= MOST_STEPS).sum()) for steps in self.steps)

    def sample(self, share: float) -> "Integrator":
        random, sample = np.random.default_rng(0), copy.copy(self)
        kept = [np.flatnonzero(random.random(len(steps)) < share) for steps in self.steps]
        sample.groups = [_take(gaps, own) for gaps, own in zip(self.groups, kept, strict=True)]
        sample.steps = [steps[own] for steps, own in zip(self.steps, kept, strict=True)]
        return sample

    def _outcomes(
        self, coef: np.ndarray, gaps: Gaps, steps: np.ndarray, ends: Sequence[int | None]
    ) -> Iterator[Outcomes]:
        """In order of steps, as a whole chunk takes as many as its hardest interval."""
        for index, used in in_chunks(np.argsort(-steps, kind="stable"), gaps_at_once(gaps)):
            chunk, most = _take(gaps._replace(tag=None), index), np.array(steps[index[0]])
            endings = (chunk if e is None else chunk._replace(end=0 * chunk.end + e) for e in ends)
            found = [
                _chance_and_slopes(self.model, self.flow, coef, self.shift, ending, most)
                for ending in endings
            ]
            usable = np.asarray(found[0][2])[:used]
            kept = slice(used) if usable.all() else np.flatnonzero(usable)
            chances, slopes = ([np.asarray(own[i])[..., kept] for own in found] for i in (0, 1))
            tag = None if gaps.tag is None else gaps.tag[..., index[kept]]
            yield Outcomes(index[kept], tag, chances, slopes)

    def outcomes(
        self, coef: np.ndarray, ends: Sequence[int | None] = (None,)
    ) -> Iterator[Outcomes]:
        """None stands for the state that was seen."""
        for gaps, steps in zip(self.groups, self.steps, strict=True):
            yield from self._outcomes(coef, gaps, steps, ends)

    def _log_chances(self, coef: np.ndarray, gaps: Gaps, steps: np.ndarray) -> np.ndarray:
        logs = np.zeros(len(steps))
        for count in np.unique(steps):
            own = np.flatnonzero(steps == count)
            for found in self._outcomes(coef, _take(gaps, own), steps[own], [None]):
                logs[own[found.place]] = np.log(found.chances[0])
        return logs

    def _refined(self, coef: np.ndarray, gaps: Gaps, steps: np.ndarray) -> tuple:
        """Enough steps for each interval, and the error that its present ones leave."""
        steps, active = steps.copy(), np.flatnonzero(steps < MOST_STEPS)
        first = np.zeros(len(steps))
        first[active] = self._log_chances(coef, _take(gaps, active), steps[active])
        latest = first.copy()
        while len(active):
            fine = self._log_chances(coef, _take(gaps, active), 2 * steps[active])
            rough = ~(np.abs(fine - latest[active]) <= TOLERANCE) & ~np.isnan(fine)
            latest[active], active = fine, active[rough]
            steps[active] *= 2
            active = active[steps[active] < MOST_STEPS]
        return steps, np.nan_to_num(np.abs(latest - first), posinf=1.0)

    def refine(self, coef: np.ndarray) -> bool:
        """Take more steps if the error of the present ones matters, and tell whether it did."""
        mattered = False
        for gaps, steps in zip(self.groups, self.steps, strict=True):
            if len(steps) and not self.flow.is_still:
                with np.errstate(divide="ignore", invalid="ignore"):
                    finer, error = self._refined(coef, gaps, steps)
                if error.max() > 30 * TOLERANCE or error.mean() > TOLERANCE / 2:
                    steps[:], mattered = finer, True
        return mattered
