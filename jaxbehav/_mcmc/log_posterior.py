"""The log posterior of a fit, in coordinates that its curvature whitens.

With random terms the whitening follows their spreads, which leaves NUTS no funnel to climb.

The frame likelihood from dense designs, which spares NUTS the covariates at every step.

All that `sample` draws: the fit's columns, the emissions, and the random terms' spreads.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sparse
from jaxtyping import Array, Float

from .._data.tracks import Tracks
from .._devices import room_for_cache
from .._errors import InputError, quietly
from .._inference.hmm.parameters import Place, parameters_of, with_parameters
from .._inference.options import with_spread
from .._inference.prepared import Prepared, prepare
from .._inference.result import Fit
from .._model import design
from .._model.categories import Random
from .._model.distribution import from_link, to_link
from .._model.kernels import kernel
from .._model.model import Model, Transition, is_hidden, with_terms
from .._model.term import Sum, Term, evolve
from .._model.trainable import trainable_in
from .._regression.columns import Columns
from .._regression.objective import made_convex
from .._regression.penalties import Penalty
from .._regression.poisson import Regression, regression_of
from .._regression.sparse_design import Block, sparse_rows
from .._rows.chunks import joined, taken
from .._rows.dataset import dataset_of
from .._rows.plan import require_model_and_tracks

Vector = Float[Array, " size"] | np.ndarray
# Past this many coefficients, a factorisation for each spread that is tried would be too slow.
MOST_WITH_SPREADS = 500


class Spread(NamedTuple):
    """A random term: its transition, its place among that one's parts, and its columns."""

    owner: Transition
    part: int
    first: int
    end: int


class Unknowns(eqx.Module):
    """The vector has each posterior's columns, and then `places` on the scale of their links."""

    model: Model
    shifts: list[np.ndarray]
    owners: tuple[tuple[Transition, ...], ...] = eqx.field(static=True)
    places: tuple[Place, ...] = eqx.field(static=True)
    spreads: tuple[Spread, ...] = eqx.field(static=True)

    @property
    def columns(self) -> list[tuple[Columns, slice]]:
        found, first = [], 0
        for owners, shift in zip(self.owners, self.shifts, strict=True):
            found.append((Columns(self.model, owners, shift), slice(first, first + len(shift))))
            first += len(shift)
        return found

    def estimate(self) -> np.ndarray:
        values = parameters_of(self.model) if self.places else {}
        linked = [to_link(place.link, values[place]) for place in self.places]
        return np.concatenate([*(columns.given() for columns, _ in self.columns), linked])

    def estimated_spreads(self) -> np.ndarray:
        parts = (self.model.rates[own.owner].parts[own.part] for own in self.spreads)
        return np.array([next(b.sd for b in p.factors if isinstance(b, Random)) for p in parts])

    def model_at(self, vector: Vector, spreads: Vector | None = None) -> Model:
        model, xp = self.model, np if isinstance(vector, np.ndarray) else jnp
        for columns, own in self.columns:
            model = columns.with_coef(vector[own], model)
        linked = zip(self.places, vector[len(vector) - len(self.places) :], strict=True)
        if self.places:
            values = {place: xp.asarray(from_link(place.link, eta)) for place, eta in linked}
            model = with_parameters(model, values)
        for own, sd in zip(self.spreads, () if spreads is None else spreads, strict=False):
            parts = list(model.rates[own.owner].parts)
            parts[own.part] = with_spread(parts[own.part], float(sd))
            model = with_terms(model, {own.owner: Sum(tuple(parts))})
        return model


def _places(fit: Fit) -> tuple[Place, ...]:
    """Those of the measurements. Chances, and what the fit found at a bound, keep their values."""
    if not is_hidden(fit.model):
        return ()
    table, found = fit.parameters().dropna(subset="std_error"), []
    told = set(zip(table["state"], table["name"], strict=True))
    for place, value in parameters_of(fit.model).items():
        if isinstance(value, Term) or (place.variable and place.link == "odds"):
            raise InputError(
                f"jb.sample takes distributions whose parameters are plain numbers, and no "
                f"Categorical, so it cannot sample {place.owner[1]!r}. Use jb.prepare in NumPyro."
            )
        if place.owner in told and place.link not in ("odds", "logit"):
            found.append(place)
    return tuple(found)


def _spreads(fit: Fit) -> tuple[Spread, ...]:
    """Of the random terms that are not smoothed too."""
    found, first = [], 0
    for posterior in fit._posteriors:
        slots = Columns(fit.model, posterior.owners).slots
        for owner in posterior.owners:
            for number, (_, _, own, _) in enumerate(s for s in slots if s.owner == owner):
                penalty = posterior.penalty[own, own]
                is_plain = penalty.count_nonzero() <= own.stop - own.start
                if (own.start, own.stop) in posterior.random_terms and is_plain:
                    found.append(Spread(owner, number, first + own.start, first + own.stop))
        first += len(posterior.free)
    return tuple(found) if first <= MOST_WITH_SPREADS else ()


def unknowns_of(fit: Fit) -> Unknowns:
    shifts = [posterior.shift for posterior in fit._posteriors]
    owners = tuple(posterior.owners for posterior in fit._posteriors)
    return Unknowns(fit.model, shifts, owners, _places(fit), _spreads(fit))


class _Rows(NamedTuple):
    heights: Float[Array, "columns n"]
    exposure: Float[Array, " n"]
    switches: Float[Array, " n"]


class Designs(eqx.Module):
    """Those of the transitions, in the order of their coefficients."""

    rows: list[_Rows]
    link: str = eqx.field(static=True)

    def __call__(self, coef: Float[Array, " size"]) -> Float[Array, ""]:
        total, ends = jnp.zeros(()), np.cumsum([len(own.heights) for own in self.rows])
        for rows, own in zip(self.rows, jnp.split(coef, ends[:-1]), strict=True):
            eta = own @ rows.heights
            total += rows.switches @ design.log_rate(self.link, eta)
            total -= rows.exposure @ design.rate(self.link, eta)
        return total


def _dense(block: Block, size: int) -> _Rows:
    heights = sparse_rows(block.columns, block.heights, size).toarray().T
    rows = _Rows(heights, np.ravel(block.exposure), np.ravel(block.switches))  # pyright: ignore
    return taken(rows, (rows.exposure > 0) | (rows.switches > 0))


def _rows(regression: Regression) -> _Rows:
    none = _Rows(np.zeros((regression.size, 0)), np.zeros(0), np.zeros(0))  # pyright: ignore
    found = joined([none, *(_dense(block, regression.size) for block in regression.blocks())])
    return _Rows(*map(jnp.asarray, found))


def designs_of(fit: Fit, unknowns: Unknowns, tracks: Tracks) -> Designs | None:
    """None if the likelihood is another, the design changes, or it would not fit in memory."""
    if fit.likelihood != "frames" or trainable_in(fit.model.rates):
        return None
    data, regressions = dataset_of(fit.model, tracks, fit.max_gap), []
    for columns, _ in unknowns.columns:
        for owner, own in columns.of.items():
            regressions.append(
                regression_of(Columns(fit.model, (owner,), columns.shift[own]), data)
            )
    if 8 * sum(own.rows * own.size for own in regressions) > room_for_cache():
        return None
    return Designs(list(map(_rows, regressions)), fit.model.link)


MOST_COEFFICIENTS = 2000
# The scale of the half-normal prior on a random term's spread, in the log rate.
_SPREAD = 2.0
# A spread that was estimated as zero is first looked for at this share of that scale.
_LEAST_SPREAD = 0.05
# In standard errors. A fit is much nearer than this to the mode of its own posterior.
_AT_THE_MODE = 0.2
VectorOfDensity = Float[Array, " size"]


class _Joint(eqx.Module):
    """The log posterior of the free unknowns, but for the priors of the random terms."""

    likelihood: Prepared | Designs
    unknowns: Unknowns
    estimate: VectorOfDensity
    free: np.ndarray
    # Of the fit's quadratic penalties.
    prior: Float[Array, "size size"]
    penalty: Penalty | None

    def whole(self, own: VectorOfDensity) -> VectorOfDensity:
        return jnp.asarray(self.estimate).at[self.free].set(own)

    def __call__(self, own: VectorOfDensity) -> Float[Array, ""]:
        vector = self.whole(own)
        model = self.unknowns.model_at(vector)
        total = self.likelihood(vector if isinstance(self.likelihood, Designs) else model)  # pyright: ignore
        total -= vector @ self.prior @ vector / 2
        return total if self.penalty is None else total - self.penalty(model)


class Density(eqx.Module):
    """A position has a coordinate for each free unknown, and then for each random term's spread."""

    joint: _Joint
    # Of `joint`, at the estimate.
    slope: VectorOfDensity
    curvature: Float[Array, "size size"]
    # Which free unknowns are the levels of each random term.
    levels: Float[Array, "terms size"]
    # For the log of each spread: its centre and scale, and then the scale of its prior.
    spreads: Float[Array, "3 terms"]
    # Of the curvature, where no spread changes it.
    root: Float[Array, "size size"] | None

    @property
    def size(self) -> int:
        return sum(self.levels.shape)

    def unwhitened(
        self, position: VectorOfDensity
    ) -> tuple[VectorOfDensity, VectorOfDensity, Float[Array, ""]]:
        """The free unknowns, the spreads, and the log of the Jacobian."""
        white, own = jnp.split(position, [len(self.slope)])
        log_spreads, start = (
            self.spreads[0] + self.spreads[1] * own,
            self.joint.estimate[self.joint.free],
        )
        ridge = jnp.exp(-2 * log_spreads) @ self.levels
        root = (
            jnp.linalg.cholesky(self.curvature + jnp.diag(ridge))
            if self.root is None
            else self.root
        )
        white += jax.scipy.linalg.solve_triangular(root, self.slope - ridge * start, lower=True)
        found = start + jax.scipy.linalg.solve_triangular(root.T, white)
        return found, jnp.exp(log_spreads), log_spreads.sum() - jnp.log(root.diagonal()).sum()

    def __call__(self, position: VectorOfDensity) -> Float[Array, ""]:
        own, spreads, log_jacobian = self.unwhitened(position)
        of_levels = self.levels @ own**2 / spreads**2 / 2 + self.levels.sum(1) * jnp.log(spreads)
        of_spreads = (spreads / self.spreads[2]) ** 2 / 2
        return self.joint(own) - (of_levels + of_spreads).sum() + log_jacobian


@kernel
def values_at(density: Density, positions: Float[Array, "n _"]) -> Float[Array, "n _"]:
    """All the unknowns, and then the spreads."""

    def of_one(position: VectorOfDensity) -> VectorOfDensity:
        own, spreads, _ = density.unwhitened(position)
        return jnp.concatenate([density.joint.whole(own), spreads])

    return jax.lax.map(of_one, positions)


@kernel
def _slope(joint: _Joint) -> VectorOfDensity:
    return jax.grad(joint)(joint.estimate[joint.free])


def _by_differences(joint: _Joint, errors: np.ndarray) -> np.ndarray:
    """The curvature, from slopes a little to either side. The fit keeps only that of its rates."""
    rows = []
    for step in np.diag(1e-3 * errors)[joint.free]:
        low, high = (_slope(evolve(joint, estimate=joint.estimate + s * step)) for s in (-1, 1))
        rows.append(np.asarray(low - high) / (2 * step.sum()))
    return made_convex((np.array(rows) + np.array(rows).T) / 2)


def _rough_errors(fit: Fit, unknowns: Unknowns) -> np.ndarray:
    rows = {(row[0], row[1]): row[2:4] for row in fit.parameters().to_numpy()}
    found = ((place.link, *rows[place.owner]) for place in unknowns.places)
    others = [error / value if link == "log" else error for link, value, error in found]
    return np.r_[
        *(np.maximum(p.precision.diagonal(), 1e-6) ** -0.5 for p in fit._posteriors), others
    ]


def _own_curvature(unknowns: Unknowns, penalty: Penalty | None) -> np.ndarray | float:
    """What a user's penalty added to the fit's quadratic ones."""
    if penalty is None:
        return 0.0
    value = lambda vector: jnp.asarray(penalty(unknowns.model_at(vector)), float)  # noqa: E731
    return made_convex(np.asarray(jax.jit(jax.hessian(value))(unknowns.estimate())))


def _spread_scales(unknowns: Unknowns, information: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """A random slope is measured by what it does to the log rate, at its covariate's usual size."""
    slots = [(s, own.start) for columns, own in unknowns.columns for s in columns.slots]
    firsts = {start + slot.columns.start: start + slot.intercept for slot, start in slots}
    totals = information[[firsts[own.first] for own in unknowns.spreads]]
    prior = _SPREAD * np.sqrt(totals / (levels @ information))
    center = np.log(np.maximum(unknowns.estimated_spreads(), _LEAST_SPREAD * prior))
    told = levels * information / (information + np.exp(-2 * center)[:, None])
    return np.stack([center, (2 * (told**2).sum(axis=1) + 1) ** -0.5, prior])


def _require_mode(slope: np.ndarray, precision: np.ndarray) -> None:
    try:
        distance = np.linalg.norm(np.linalg.solve(np.linalg.cholesky(precision), slope))
    except np.linalg.LinAlgError:
        raise InputError(
            "The data say nothing of some combination of the coefficients, so there is no "
            'posterior to draw from. Fit with penalty="auto", or a simpler model.'
        ) from None
    if not distance < _AT_THE_MODE:
        raise InputError(
            f"The fit is {distance:.2g} standard errors from the mode of this posterior. Give the "
            "tracks that it was fitted to, and a fit that converged. One that had a penalty of "
            "your own loses that when it is saved, and must be fitted again."
        )


def _matrix(fit: Fit, name: str, size: int) -> np.ndarray:
    """Of all the posteriors, and with zeros for the unknowns that follow theirs."""
    matrix = sparse.block_diag([getattr(own, name) for own in fit._posteriors]).toarray()
    return np.pad(matrix, (0, size - len(matrix)))


def _levels(unknowns: Unknowns, size: int) -> Float[np.ndarray, "terms size"]:
    levels = np.zeros((len(unknowns.spreads), size))
    for row, own in zip(levels, unknowns.spreads, strict=True):
        row[own.first : own.end] = 1
    return levels


def _likelihood(fit: Fit, unknowns: Unknowns, tracks: Tracks) -> Prepared | Designs:
    require_model_and_tracks([fit.model], tracks)
    if (designs := designs_of(fit, unknowns, tracks)) is not None:
        return designs
    # The fit has reported what is dropped.
    with quietly():
        return prepare(fit.model, tracks, likelihood=fit.likelihood, max_gap=fit.max_gap)


def density_of(fit: Fit, tracks: Tracks) -> Density:
    unknowns, penalty = unknowns_of(fit), fit._penalty.function if fit._penalty else None
    estimate = unknowns.estimate()
    precision, quadratic = (_matrix(fit, name, len(estimate)) for name in ("precision", "penalty"))
    free = np.flatnonzero(np.r_[*(p.free for p in fit._posteriors), np.ones(len(unknowns.places))])
    levels = _levels(unknowns, len(estimate))
    ridge = unknowns.estimated_spreads() ** -2 @ levels
    prior = quadratic - np.diag(ridge) - _own_curvature(unknowns, penalty)
    joint = _Joint(_likelihood(fit, unknowns, tracks), unknowns, estimate, free, prior, penalty)  # pyright: ignore
    slope, curvature = np.asarray(_slope(joint)), (precision - np.diag(ridge))[np.ix_(free, free)]
    if is_hidden(fit.model):
        curvature = _by_differences(joint, _rough_errors(fit, unknowns))
    _require_mode(slope - (ridge * estimate)[free], curvature + np.diag(ridge[free]))
    scales = _spread_scales(unknowns, (precision - quadratic).diagonal(), levels)
    root = None if unknowns.spreads else np.linalg.cholesky(curvature)
    return Density(joint, slope, curvature, levels[:, free], scales, root)  # pyright: ignore
