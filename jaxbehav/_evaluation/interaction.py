"""`interaction_test`: do the animals affect each other's switching at all?

It is a permutation test. The model is fitted once without its neighbours. The statistic is Rao's
score statistic for the terms that read them, with the real neighbours and with surrogates.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
import scipy.sparse as sparse
from jaxtyping import Float

from .._data.tracks import Tracks
from .._display import Result
from .._errors import InputError, quietly, require_count, unknown, warn
from .._inference.fit import fit_with, model_and_options
from .._inference.method import method_for
from .._inference.options import Options
from .._inference.result import Fit
from .._inference.support import learned_parts
from .._keys import KeyLike, as_generator
from .._machine import computing
from .._model.animal import Names, Scene
from .._model.calls import basis_reads
from .._model.design import rate_and_log_derivative
from .._model.model import Model, Shared, Transition, owner_of, sharers, terms_of
from .._model.term import Intercept, Part, Sum, Term, evolve, product_of
from .._model.trainable import held_fixed
from .._progress import progress_bar
from .._regression.columns import Columns
from .._regression.prediction import centered_rows, posterior_of
from .._regression.sparse_design import design_in, sparse_rows
from .._rows.binding import bind
from .._rows.chunks import joined, taken
from .._rows.dataset import dataset_of
from .._rows.identity import with_levels_by_label
from .._rows.rows import Cutting, Rows, recording_and_cell, rows_of
from .surrogates import Arrangement, NeighborPool

# Rows kept for each expected switch. Their noise adds about a tenth to the score's variance.
_ROWS_PER_SWITCH = 10
# Many switches leave power to spare, and get fewer each.
_ROWS, _LEAST_ROWS_PER_SWITCH = 15_000, 3
# As a share of a column's typical information. It keeps a rarely visited tile from ruling the sum.
_RIDGE = 0.1
_AGAINST = ("shifts", "recordings")
_MOST_COEFFICIENTS = 1000
_MOST_NUMBERS = 1 << 17


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class InteractionTest(Result):
    """The result of `interaction_test`.

    Attributes:
        p_value: The share of arrangements, the real one among them, that do as well as the real.
        statistic: How well the real neighbours predict the switches that the other terms do not.
        surrogates: The same for each made-up arrangement.
        table: source, target, statistic, p_value, not adjusted for the number of transitions.
        against: "shifts" or "recordings".
        notes: Whatever was dropped or needs care. Each was also given as a warning.
    """

    p_value: float
    statistic: float
    surrogates: np.ndarray
    table: pd.DataFrame
    against: str
    notes: tuple[str, ...]

    def _summary(self) -> tuple[str, pd.DataFrame]:
        kind = "shifted in time" if self.against == "shifts" else "from other recordings"
        return (
            f"Interaction test: p = {self.p_value:.2g}, against {len(self.surrogates)} sets of "
            f"neighbours {kind}"
        ), self.table


class _Baseline(NamedTuple):
    """One transition of the model without neighbours, at some rows of its source state."""

    residual: Float[np.ndarray, " n"]
    information: Float[np.ndarray, " n"]
    design: sparse.csr_array


class _Sampled(NamedTuple):
    rows: Rows
    baselines: dict[Transition, _Baseline]


class _ScoreMoments(NamedTuple):
    """A term's score, its information, and its overlap with the baseline."""

    score: Float[np.ndarray, "arrangements size"]
    information: Float[np.ndarray, "arrangements size size"]
    overlap: Float[np.ndarray, "arrangements size baseline"]


class _Expectation(NamedTuple):
    design: sparse.csr_array
    switches: Float[np.ndarray, " n"]
    log_derivative: Float[np.ndarray, " n"]
    missing: np.ndarray


def _expectation(alone: Fit, pair: Transition, rows: Rows) -> _Expectation:
    owner, mirror = owner_of(alone.model, pair)
    columns = Columns(alone.model, (owner,), posterior_of(alone._posteriors, owner).shift)
    index, heights, missing = design_in(alone.model.rates[owner], rows.scene, mirror)
    design = centered_rows(columns, owner, index, heights)
    rate, log_derivative = rate_and_log_derivative(alone.model.link, design @ columns.given())
    return _Expectation(
        design, rate * np.asarray(rows.exposure), log_derivative + 0 * rate, missing
    )


def _sampled(alone: Fit, pairs: list[Transition], rows: Rows, each: float) -> _Sampled:
    """Every switch, and a weighted sample of the other rows that takes no notice of neighbours."""
    expectations = {pair: _expectation(alone, pair, rows) for pair in pairs}
    total = sum(expectation.switches for expectation in expectations.values())
    usable = ~np.any([expectation.missing for expectation in expectations.values()], axis=0)
    inclusion = usable * np.where(rows.switches.any(axis=0), 1.0, np.minimum(each * total, 1))
    kept = np.flatnonzero(np.diff(np.floor(np.cumsum(inclusion) + 0.5), prepend=0))
    rows, baselines = taken(rows, kept), {}
    for pair, expectation in expectations.items():
        expected, log_derivative = (
            expectation.switches[kept] / inclusion[kept],
            expectation.log_derivative[kept],
        )
        residual = np.asarray(rows.switches[rows.scene.names.states.index(pair[1])]) - expected
        baselines[pair] = _Baseline(
            residual * log_derivative, expected * log_derivative**2, expectation.design[kept]
        )
    return _Sampled(rows, baselines)


def _joined(parts: Sequence[_Sampled]) -> _Sampled:
    baselines = {}
    for pair in parts[0].baselines:
        residuals, weights, designs = zip(*(part.baselines[pair] for part in parts), strict=True)
        stacked = sparse.csr_array(sparse.vstack(designs, format="csr"))
        baselines[pair] = _Baseline(np.concatenate(residuals), np.concatenate(weights), stacked)
    return _Sampled(joined([part.rows for part in parts]), baselines)


def _blind_to_neighbors(cutting: Cutting) -> Cutting:
    """The same intervals without their neighbours, tagged so that others can be found for them."""
    plan = cutting.plan
    blind = dataclasses.replace(plan, reads=dataclasses.replace(plan.reads, reach=0.0))
    return Cutting(cutting.tracks, blind, recording_and_cell)


def _samples(alone: Fit, pairs: Sequence[Transition], cutting: Cutting) -> list[_Sampled]:
    """Sample the rows of each source state of these transitions."""
    switches = sum(posterior.switches[0] for posterior in alone._posteriors)
    each = float(np.clip(_ROWS / switches, _LEAST_ROWS_PER_SWITCH, _ROWS_PER_SWITCH))
    by_source: dict[str, list[_Sampled]] = {}
    for rows in rows_of(cutting):
        if leaving := [pair for pair in pairs if pair[0] == rows.source]:
            by_source.setdefault(rows.source, []).append(_sampled(alone, leaving, rows, each))
    return [sampled for sampled in map(_joined, by_source.values()) if len(sampled.rows.exposure)]


def _scene_among(rows: Rows, pool: NeighborPool, arrangements: Sequence[Arrangement]) -> Scene:
    """The rows once for each arrangement, end to end."""
    number, cell = np.asarray(rows.tag)
    others, present = joined([pool.neighbors(number, cell, each) for each in arrangements])
    me = {key: np.tile(values, len(arrangements)) for key, values in rows.scene.me.items()}
    return Scene(me, others, present, rows.scene.names)  # pyright: ignore


def _moments_of_one(
    columns: np.ndarray, heights: np.ndarray, size: int, baseline: _Baseline
) -> tuple:
    design = sparse_rows(columns, heights, size)
    if size <= 6 * len(columns):
        dense = design.toarray()
        scaled = dense * baseline.information[:, None]
        return baseline.residual @ dense, dense.T @ scaled, (baseline.design.T @ scaled).T
    scaled = sparse.csr_array(design.T @ sparse.diags_array(baseline.information))
    products = (sparse.csr_array(scaled @ other).toarray() for other in (design, baseline.design))
    return baseline.residual @ design, *products


def _moments(
    term: Term, mirror: tuple[str, ...], scene: Scene, baseline: _Baseline
) -> _ScoreMoments:
    columns, heights, _ = design_in(term, scene, mirror)
    size, count = sum(part.size for part in term.parts), len(baseline.residual)
    cuts = (slice(first, first + count) for first in range(0, columns.shape[1], count))
    each = [_moments_of_one(columns[:, cut], heights[:, cut], size, baseline) for cut in cuts]
    return _ScoreMoments(*map(np.stack, zip(*each, strict=True)))


def _score_statistics(
    term: Term, totals: _ScoreMoments, whiten: Callable, drift: np.ndarray
) -> np.ndarray:
    """The squared score in its own standard errors: of the term, then of each part given the rest.

    `drift` is the baseline's score, whitened. The result is arrangements × (1 + parts).
    """
    score, gram, overlap = totals
    overlap = whiten(overlap.reshape(-1, overlap.shape[-1])).reshape(*score.shape, -1)
    score = score - overlap @ drift
    variance = gram - overlap @ overlap.transpose(0, 2, 1)
    parts = np.split(np.arange(score.shape[1]), np.cumsum([p.size for p in term.parts])[:-1])
    for columns in parts:
        typical = (_RIDGE * variance + 1e-9 * gram)[:, columns, columns].mean(axis=1, keepdims=True)
        variance[:, columns, columns] += np.where(typical > 0, typical, 1.0)
    inverse = np.linalg.inv(variance)
    effect = (inverse @ score[..., None])[..., 0]
    statistics = [(score * effect).sum(axis=1)]
    for columns in parts:
        given_rest = np.linalg.solve(inverse[:, columns][:, :, columns], effect[:, columns, None])[
            ..., 0
        ]
        statistics.append((effect[:, columns] * given_rest).sum(axis=1))
    return np.column_stack(statistics)


def _split_term(term: Term, names: Names) -> tuple[Term, list[Part]]:
    """The term without its neighbours, and the parts that read them.

    A product leaves its other factors behind, so that neighbours get no credit for those.
    """
    alone, social, left_behind = [], [], {}
    for part in term.parts:
        factors = [basis for basis in part.factors if not basis_reads(basis, names).reach]
        if len(factors) == len(part.factors):
            alone.append(evolve(part, coef=None) if factors else Intercept())
            continue
        for name in learned_parts(part):
            raise InputError(
                f"interaction_test cannot test {name!r}: what was learned from the real neighbours "
                "would favour them. Use jb.Spline of a fixed covariate here, or use jb.compare."
            )
        social.append(evolve(part, coef=None))
        if factors:
            rest = product_of(evolve(basis, coef=None) for basis in factors)
            left_behind[repr(rest)] = rest
    present = set(map(repr, alone))
    return Sum(
        (*alone, *(part for name, part in left_behind.items() if name not in present))
    ), social


def _split(
    model: Model, names: Names, seen: list[Transition]
) -> tuple[Model, dict[Transition, Term]]:
    """The model without its neighbours, and by transition the terms that read them."""
    split = {owner: _split_term(term, names) for owner, term in terms_of(model).items()}
    rates: dict[Transition, Term | Shared] = dict.fromkeys(seen, Intercept())
    rates |= {owner: alone for owner, (alone, _) in split.items()}
    for pair in model.transitions:
        owner, mirror = owner_of(model, pair)
        if owner != pair:
            keys = {basis.key for basis in split[owner][0].bases}
            rates[pair] = Shared(owner, mirror=[name for name in mirror if name in keys])
    social: dict[Transition, Term] = {
        owner: Sum(tuple(parts)) for owner, (_, parts) in split.items() if parts
    }
    return held_fixed(Model(rates, link=model.link)), social


def _require_testable(social: dict[Transition, Term], tracks: Tracks) -> None:
    if not social:
        raise InputError(
            "The model has no term that reads a neighbour, so there is nothing to test. Add one, "
            "such as jb.Spline(jb.covariates.neighbor_distance())."
        )
    if all(len(recording.animals) < 2 for recording in tracks.recordings):
        raise InputError("interaction_test needs recordings with two or more animals.")
    size = max(sum(part.size for part in term.parts) for term in social.values())
    if size > _MOST_COEFFICIENTS:
        raise InputError(
            f"interaction_test takes up to {_MOST_COEFFICIENTS:,} coefficients of neighbours for "
            f"each transition, and this model has {size:,}. Fewer give it more power, too."
        )


def _p_value(statistics: np.ndarray) -> float:
    return float((statistics >= statistics[0] * (1 - 1e-9)).mean())


class PermutationStatistics(NamedTuple):
    """A value for each arrangement, the real one first. A term's is given the other terms."""

    by_transition: dict[Transition, np.ndarray]
    by_term: dict[str, np.ndarray]

    def result(self, against: str, notes: Sequence[str]) -> InteractionTest:
        total = np.sum(list(self.by_transition.values()), axis=0)
        table = pd.DataFrame(
            {"source": a, "target": b, "statistic": values[0], "p_value": _p_value(values)}
            for (a, b), values in self.by_transition.items()
        )
        return InteractionTest(
            _p_value(total), float(total[0]), total[1:], table, against, tuple(notes)
        )


class PermutationTest:
    """A model fitted without its neighbours, ready to score any arrangement of them."""

    def __init__(
        self, model: Model, tracks: Tracks, max_gap: float | None, select: bool = True
    ) -> None:
        model = with_levels_by_label(model, tracks)
        data = dataset_of(model, tracks, max_gap)
        data.totals.require_switches(tracks, data.names)
        self.model = bind(model, data).model
        without, self.social = _split(self.model, data.names, data.totals.transitions(data.names))
        _require_testable(self.social, tracks)
        self.pool, cutting = NeighborPool(tracks, data.plan), _blind_to_neighbors(data.cutting)
        # The test is valid for any baseline, however rough.
        with quietly():
            options = Options(max_gap=max_gap, select=select, look_for_differences=False)
            self.alone = fit_with(without, tracks, options)
        pairs = [p for p in self.model.transitions if owner_of(self.model, p)[0] in self.social]
        self.samples = _samples(self.alone, pairs, cutting)
        self.notes = cutting.totals.dropped_note(tracks.time_unit)
        if not self.samples:
            raise InputError("These tracks have no time in a state whose rates read a neighbour.")

    def _statistic(self, owner: Transition, scenes: list[Scene]) -> np.ndarray | None:
        """Pool the transitions that share these coefficients. Each sample has its scene."""
        moments, drift = [], 0.0
        for sampled, scene in zip(self.samples, scenes, strict=True):
            for pair, mirror in sharers(self.model, owner):
                if baseline := sampled.baselines.get(pair):
                    moments.append(_moments(self.social[owner], mirror, scene, baseline))
                    drift += baseline.residual @ baseline.design
        if not moments:
            return None
        whiten = posterior_of(self.alone._posteriors, owner).factor.whiten
        totals = _ScoreMoments(*(np.sum(each, axis=0) for each in zip(*moments, strict=True)))
        return _score_statistics(
            self.social[owner], totals, whiten, whiten(np.atleast_2d(drift))[0]
        )

    def _statistics(self, arrangements: Sequence[Arrangement]) -> dict[Transition, np.ndarray]:
        scenes = [_scene_among(each.rows, self.pool, arrangements) for each in self.samples]
        statistics = {owner: self._statistic(owner, scenes) for owner in self.social}
        return {owner: values for owner, values in statistics.items() if values is not None}

    def _batch(self) -> int:
        rows = max(len(s.rows.exposure) for s in self.samples) * int(self.pool.sizes.max())
        widest = max(sum(part.size for part in term.parts) for term in self.social.values())
        room = widest * (widest + max(len(p.free) for p in self.alone._posteriors)) // 16
        return max(1, _MOST_NUMBERS // max(rows, room))

    def against(self, draw: Callable[[], Arrangement], surrogates: int) -> PermutationStatistics:
        batch, batches = self._batch(), []
        with progress_bar("Rearranging the neighbours", surrogates + 1) as bar:
            for first in range(0, surrogates + 1, batch):
                numbers = range(first, min(first + batch, surrogates + 1))
                made = [draw() if number else self.pool.as_recorded() for number in numbers]
                batches.append(self._statistics(made))
                bar.update(len(numbers))
        statistics = PermutationStatistics({}, {})
        for owner in batches[0]:
            statistics.by_transition[owner], *parts = np.concatenate([b[owner] for b in batches]).T
            for part, values in zip(self.social[owner].parts, parts, strict=True):
                statistics.by_term[part.label] = statistics.by_term.get(part.label, 0) + values
        return statistics


def interaction_test(
    model: Model | Fit,
    tracks: Tracks,
    *,
    against: str = "shifts",
    surrogates: int = 199,
    key: KeyLike,
) -> InteractionTest:
    """Test whether the real neighbours predict switches better than ones that had no effect.

    Args:
        model: A model or a fit. Its terms that read neighbours are tested, and its other terms are
            allowed for. Its coefficients play no part, except to decode hidden states.
        against: "shifts" moves each animal in time, round the ends of its recording. "recordings"
            takes neighbours from other recordings, at the same time since their start.
        surrogates: The number of made-up arrangements. The least p-value is 1 / (surrogates + 1).

    Examples:
        >>> pair = {"state": "stop", "z": [0.0, 1.0]}
        >>> tracks = jb.simulate(jb.examples.ants(), pair, duration=2000, dt=0.1, key=0)
        >>> import jax.numpy as jnp
        >>> near = jb.PairCovariate("near", lambda me, other: jnp.exp(-((other.z - me.z) ** 2)))
        >>> jb.interaction_test(jb.Model(jb.Linear("z") + jb.Linear(near)), tracks, key=0).p_value
        0.005
    """
    if against not in _AGAINST:
        raise InputError(unknown("against", against, _AGAINST))
    surrogates, random = require_count("surrogates", surrogates, 19), as_generator(key)
    model, options = model_and_options(model)
    method = method_for([model], options.likelihood)
    with computing():
        trial = PermutationTest(*method.labeled(model, tracks, options.max_gap), options.max_gap)
        notes = trial.notes + (trial.pool.mixing_notes() if against == "recordings" else [])
        draw = trial.pool.shifted if against == "shifts" else trial.pool.mixed
        statistics = trial.against(lambda: draw(random), surrogates)
    for note in notes:
        warn(note)
    return statistics.result(against, notes)
