"""`BetweenRows`: the gap likelihood's side of the interface."""

from collections.abc import Iterator
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy.sparse.csgraph import shortest_path

from ..._data.tracks import Tracks
from ..._errors import InputError, listing, unknown
from ..._model.animal import Names, Reads
from ..._model.model import Model, terms_of
from ..._model.term import flat_coef
from ..._rows.chunks import taken
from ..._rows.dataset import Dataset
from ..._rows.plan import names_for
from ..._rows.rows import AbstractRows, Cutting
from ..._rows.totals import Totals
from ..columns import Columns
from ..interface import Likelihood
from ..objective import Objective
from ..rates import has_covariates
from .chances import MOST_STEPS, TOLERANCE, chance_of, chances, split
from .flow import GAPS, flow_of, obstacle_to_gaps
from .intervals import Gaps, gaps_of
from .objective import GapObjective

# A max_gap that no step exceeds.
NO_LIMIT = 1e300


def _log_chances(model: Model, gaps: Gaps, steps: Array) -> Float[Array, " n"]:
    coef = jnp.concatenate([flat_coef(term, jnp) for term in terms_of(model).values()])
    parts = split(model, coef[:, None], np.zeros(len(coef)))
    chance = chance_of(chances(model, parts, gaps, steps), gaps.end)
    return jnp.log(jnp.where(has_covariates(model, gaps.scene), jnp.maximum(chance, 0.0), 1.0))


def _enough_steps(model: Model, gaps: Gaps) -> Array:
    """Double them until no interval's log-likelihood changes any more."""
    arrays, rest = eqx.partition(model, eqx.is_inexact_array)
    fixed = eqx.combine(jax.lax.stop_gradient(arrays), rest)

    def doubled(state: tuple) -> tuple:
        steps, coarse, _ = state
        fine = _log_chances(fixed, gaps, steps)
        return 2 * steps, fine, ((fine == coarse) | (jnp.abs(fine - coarse) <= TOLERANCE)).all()

    def is_unsettled(state: tuple) -> Array:
        steps, logs, is_settled = state
        return ~is_settled & ~jnp.isnan(logs).any() & (steps <= MOST_STEPS)

    start = jnp.ones((), int), jnp.full_like(gaps.exposure, jnp.inf), jnp.array(False)
    return jax.lax.while_loop(is_unsettled, doubled, start)[0] // 2


class BetweenRows(Likelihood[Gaps]):
    """The chance of the state at each row, given the row before, by whatever route."""

    name: ClassVar[str] = "gaps"
    sees_every_switch: ClassVar[bool] = False
    follows_motion: ClassVar[bool] = True

    def log_likelihood(self, model: Model, rows: Gaps) -> Float[Array, " n"]:
        if flow_of(model, rows.scene.names)[0] != rows.flow:
            raise InputError(
                "This model's laws move other variables than those of the model that the tracks "
                "were prepared for. Call jb.prepare with this one."
            )
        steps = jnp.ones((), int) if rows.flow.is_still else _enough_steps(model, rows)
        return _log_chances(model, rows, steps)

    def require_suitable(self, model: Model, tracks: Tracks) -> None:
        if tracks.exact_times:
            raise InputError(
                f"{GAPS} is for camera frames or visits, but these tracks have exact times, so no "
                "switch was missed. Leave it out, or take frames with tracks.thin(dt)."
            )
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
        own = flow_of(model, names)[1]
        reads.own |= own.own
        reads.other |= own.other
        reads.looks |= own.looks
        reads.reach = max(reads.reach, own.reach)

    def cut(self, model: Model, cutting: Cutting) -> Iterator[Gaps]:
        """The longest intervals share their chunks, and so their many steps."""
        for gaps in gaps_of(model, cutting):
            yield taken(gaps, np.argsort(-gaps.exposure, kind="stable"))

    def chunk_length(self, rows: AbstractRows) -> int:
        return max(128, 1024 >> (len(rows.scene.present) - 1).bit_length())

    def objective(self, columns: Columns, data: Dataset, is_penalized: bool) -> Objective:
        return GapObjective(self, columns, data, is_penalized)
