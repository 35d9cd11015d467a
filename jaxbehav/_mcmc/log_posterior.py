"""The log posterior of a fit, in coordinates in which it is nearly a standard normal.

The unknowns are the fit's columns, the parameters of its emissions, and the standard deviations of
its random terms. They are whitened by the Laplace approximation. With random terms the whitening
follows their standard deviations, which leaves NUTS no funnel to climb.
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

MOST_COEFFICIENTS = 2000
# Past this many coefficients, a factorisation for each sd that is tried would be too slow.
MOST_WITH_SDS = 500
# The scale of the half-normal prior on a random term's sd, in the log rate.
_SD_PRIOR = 2.0
# An sd that was estimated as zero is first looked for at this share of that scale.
_LEAST_SD = 0.05
# A fit is much nearer than this many standard errors to the mode of its posterior.
_AT_THE_MODE = 0.2

Vector = Float[Array, " size"]


class RandomTerm(NamedTuple):
    """A random term: its transition, its place among that one's parts, and its columns."""

    owner: Transition
    part: int
    first: int
    end: int


class SampledUnknowns(eqx.Module):
    """The vector has each posterior's columns, and then `places` on the scale of their links."""

    model: Model
    shifts: list[np.ndarray]
    owners: tuple[tuple[Transition, ...], ...] = eqx.field(static=True)
    places: tuple[Place, ...] = eqx.field(static=True)
    random_terms: tuple[RandomTerm, ...] = eqx.field(static=True)

    @property
    def columns(self) -> list[tuple[Columns, slice]]:
        placed, first = [], 0
        for owners, shift in zip(self.owners, self.shifts, strict=True):
            placed.append((Columns(self.model, owners, shift), slice(first, first + len(shift))))
            first += len(shift)
        return placed

    def estimate(self) -> np.ndarray:
        values = parameters_of(self.model) if self.places else {}
        linked = [to_link(place.link, values[place]) for place in self.places]
        return np.concatenate([*(columns.given() for columns, _ in self.columns), linked])

    def estimated_sds(self) -> np.ndarray:
        parts = (self.model.rates[term.owner].parts[term.part] for term in self.random_terms)
        return np.array([next(b.sd for b in p.factors if isinstance(b, Random)) for p in parts])

    def model_at(self, vector: Vector | np.ndarray, sds: np.ndarray | None = None) -> Model:
        model, xp = self.model, np if isinstance(vector, np.ndarray) else jnp
        for columns, span in self.columns:
            model = columns.with_coef(vector[span], model)
        linked = zip(self.places, vector[len(vector) - len(self.places) :], strict=True)
        if self.places:
            values = {place: xp.asarray(from_link(place.link, eta)) for place, eta in linked}
            model = with_parameters(model, values)
        for term, sd in zip(self.random_terms, () if sds is None else sds, strict=False):
            parts = list(model.rates[term.owner].parts)
            parts[term.part] = with_spread(parts[term.part], float(sd))
            model = with_terms(model, {term.owner: Sum(tuple(parts))})
        return model


def _places(fit: Fit) -> tuple[Place, ...]:
    """Return the emissions' parameters to draw. Probabilities, and any at a bound, are held."""
    if not is_hidden(fit.model):
        return ()
    table, places = fit.parameters().dropna(subset="std_error"), []
    estimated = set(zip(table["state"], table["name"], strict=True))
    for place, value in parameters_of(fit.model).items():
        if isinstance(value, Term) or (place.variable and place.link == "odds"):
            raise InputError(
                f"jb.sample takes distributions whose parameters are plain numbers, and no "
                f"Categorical, so it cannot sample {place.owner[1]!r}. Use jb.prepare in NumPyro."
            )
        if place.owner in estimated and place.link not in ("odds", "logit"):
            places.append(place)
    return tuple(places)


def _random_terms(fit: Fit) -> tuple[RandomTerm, ...]:
    """Return the random terms whose sd is drawn. Those that are smoothed too are left out."""
    terms, first = [], 0
    for posterior in fit._posteriors:
        slots = Columns(fit.model, posterior.owners).slots
        for owner in posterior.owners:
            for number, (_, _, span, _) in enumerate(s for s in slots if s.owner == owner):
                penalty = posterior.penalty[span, span]
                is_plain = penalty.count_nonzero() <= span.stop - span.start
                if (span.start, span.stop) in posterior.random_terms and is_plain:
                    terms.append(RandomTerm(owner, number, first + span.start, first + span.stop))
        first += len(posterior.free)
    return tuple(terms) if first <= MOST_WITH_SDS else ()


def unknowns_of(fit: Fit) -> SampledUnknowns:
    shifts = [posterior.shift for posterior in fit._posteriors]
    owners = tuple(posterior.owners for posterior in fit._posteriors)
    return SampledUnknowns(fit.model, shifts, owners, _places(fit), _random_terms(fit))


class _DenseRows(NamedTuple):
    heights: Float[Array, "columns n"]
    exposure: Float[Array, " n"]
    switches: Float[Array, " n"]


class _DenseLikelihood(eqx.Module):
    """The frame likelihood from dense designs, which spares NUTS the covariates at every step.

    It has the rows of each transition, in the order of their coefficients.
    """

    rows: list[_DenseRows]
    link: str = eqx.field(static=True)

    def __call__(self, coef: Float[Array, " size"]) -> Float[Array, ""]:
        total, ends = jnp.zeros(()), np.cumsum([len(rows.heights) for rows in self.rows])
        for rows, piece in zip(self.rows, jnp.split(coef, ends[:-1]), strict=True):
            eta = piece @ rows.heights
            total += rows.switches @ design.log_rate(self.link, eta)
            total -= rows.exposure @ design.rate(self.link, eta)
        return total


def _dense(block: Block, size: int) -> _DenseRows:
    heights = sparse_rows(block.columns, block.heights, size).toarray().T
    rows = _DenseRows(heights, np.ravel(block.exposure), np.ravel(block.switches))  # pyright: ignore
    return taken(rows, (rows.exposure > 0) | (rows.switches > 0))


def _rows(regression: Regression) -> _DenseRows:
    none = _DenseRows(np.zeros((regression.size, 0)), np.zeros(0), np.zeros(0))  # pyright: ignore
    rows = joined([none, *(_dense(block, regression.size) for block in regression.blocks())])
    return _DenseRows(*map(jnp.asarray, rows))


def _dense_likelihood(
    fit: Fit, unknowns: SampledUnknowns, tracks: Tracks
) -> _DenseLikelihood | None:
    """Return the quick form of the frame likelihood, if it can serve.

    It cannot for another likelihood, a design that changes, or one too large for memory.
    """
    if not fit._method.is_plain_regression or trainable_in(fit.model.rates):
        return None
    data, regressions = dataset_of(fit.model, tracks, fit.max_gap), []
    for columns, _ in unknowns.columns:
        for owner, span in columns.of.items():
            alone = Columns(fit.model, (owner,), columns.shift[span])
            regressions.append(regression_of(alone, data))
    if 8 * sum(part.rows * part.size for part in regressions) > room_for_cache():
        return None
    return _DenseLikelihood(list(map(_rows, regressions)), fit.model.link)


class _Joint(eqx.Module):
    """The log posterior of the free unknowns, but for the priors of the random terms."""

    likelihood: Prepared | _DenseLikelihood
    unknowns: SampledUnknowns
    estimate: Vector
    free: np.ndarray
    # The matrix of the fit's quadratic penalties.
    prior: Float[Array, "size size"]
    penalty: Penalty | None

    def whole(self, values: Vector) -> Vector:
        return jnp.asarray(self.estimate).at[self.free].set(values)

    def __call__(self, values: Vector) -> Float[Array, ""]:
        vector = self.whole(values)
        model = self.unknowns.model_at(vector)
        total = self.likelihood(vector if isinstance(self.likelihood, _DenseLikelihood) else model)  # pyright: ignore
        total -= vector @ self.prior @ vector / 2
        return total if self.penalty is None else total - self.penalty(model)


class LogPosterior(eqx.Module):
    """A position has a coordinate for each free unknown, and then for each random term's sd."""

    joint: _Joint
    # The gradient of `joint` at the estimate, and minus its Hessian.
    gradient: Vector
    precision: Float[Array, "size size"]
    # Which free unknowns are the levels of each random term.
    levels: Float[Array, "terms size"]
    # For the log of each sd: its centre and scale, and then the scale of its prior.
    sd_scales: Float[Array, "3 terms"]
    # The Cholesky factor of the precision, if no sd changes it.
    root: Float[Array, "size size"] | None

    @property
    def size(self) -> int:
        return sum(self.levels.shape)

    def unwhitened(self, position: Vector) -> tuple[Vector, Vector, Float[Array, ""]]:
        """Return the free unknowns, the sds, and the log of the Jacobian."""
        white, white_sds = jnp.split(position, [len(self.gradient)])
        log_sds = self.sd_scales[0] + self.sd_scales[1] * white_sds
        start = self.joint.estimate[self.joint.free]
        ridge, root = jnp.exp(-2 * log_sds) @ self.levels, self.root
        if root is None:
            root = jnp.linalg.cholesky(self.precision + jnp.diag(ridge))
        white += jax.scipy.linalg.solve_triangular(root, self.gradient - ridge * start, lower=True)
        values = start + jax.scipy.linalg.solve_triangular(root.T, white)
        return values, jnp.exp(log_sds), log_sds.sum() - jnp.log(root.diagonal()).sum()

    def __call__(self, position: Vector) -> Float[Array, ""]:
        values, sds, log_jacobian = self.unwhitened(position)
        of_levels = self.levels @ values**2 / sds**2 / 2 + self.levels.sum(1) * jnp.log(sds)
        of_sds = (sds / self.sd_scales[2]) ** 2 / 2
        return self.joint(values) - (of_levels + of_sds).sum() + log_jacobian


@kernel
def values_at(density: LogPosterior, positions: Float[Array, "n _"]) -> Float[Array, "n _"]:
    """Return for each position all the unknowns, and then the sds."""

    def of_one(position: Vector) -> Vector:
        values, sds, _ = density.unwhitened(position)
        return jnp.concatenate([density.joint.whole(values), sds])

    return jax.lax.map(of_one, positions)


@kernel
def _gradient(joint: _Joint) -> Vector:
    return jax.grad(joint)(joint.estimate[joint.free])


def _precision_by_differences(joint: _Joint, errors: np.ndarray) -> np.ndarray:
    """Take central differences of the gradient. The fit keeps only the precision of its rates."""
    rows = []
    for step in np.diag(1e-3 * errors)[joint.free]:
        low, high = (_gradient(evolve(joint, estimate=joint.estimate + s * step)) for s in (-1, 1))
        rows.append(np.asarray(low - high) / (2 * step.sum()))
    return made_convex((np.array(rows) + np.array(rows).T) / 2)


def _rough_errors(fit: Fit, unknowns: SampledUnknowns) -> np.ndarray:
    rows = {(row[0], row[1]): row[2:4] for row in fit.parameters().to_numpy()}
    estimates = ((place.link, *rows[place.owner]) for place in unknowns.places)
    others = [error / value if link == "log" else error for link, value, error in estimates]
    return np.r_[
        *(np.maximum(p.precision.diagonal(), 1e-6) ** -0.5 for p in fit._posteriors), others
    ]


def _penalty_hessian(unknowns: SampledUnknowns, penalty: Penalty | None) -> np.ndarray | float:
    """Return what a user's penalty added to the fit's quadratic ones."""
    if penalty is None:
        return 0.0
    value = lambda vector: jnp.asarray(penalty(unknowns.model_at(vector)), float)  # noqa: E731
    return made_convex(np.asarray(jax.jit(jax.hessian(value))(unknowns.estimate())))


def _sd_scales(
    unknowns: SampledUnknowns, information: np.ndarray, levels: np.ndarray
) -> np.ndarray:
    """A random slope is measured by what it does to the log rate, at its covariate's usual size."""
    slots = [(s, span.start) for columns, span in unknowns.columns for s in columns.slots]
    firsts = {start + slot.columns.start: start + slot.intercept for slot, start in slots}
    totals = information[[firsts[term.first] for term in unknowns.random_terms]]
    prior = _SD_PRIOR * np.sqrt(totals / (levels @ information))
    center = np.log(np.maximum(unknowns.estimated_sds(), _LEAST_SD * prior))
    shrinkage = levels * information / (information + np.exp(-2 * center)[:, None])
    return np.stack([center, (2 * (shrinkage**2).sum(axis=1) + 1) ** -0.5, prior])


def _require_mode(gradient: np.ndarray, precision: np.ndarray) -> None:
    try:
        distance = np.linalg.norm(np.linalg.solve(np.linalg.cholesky(precision), gradient))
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
    """Join a matrix of all the posteriors, with zeros for the unknowns that follow theirs."""
    blocks = [getattr(posterior, name) for posterior in fit._posteriors]
    matrix = sparse.block_diag(blocks).toarray()
    return np.pad(matrix, (0, size - len(matrix)))


def _levels(unknowns: SampledUnknowns, size: int) -> Float[np.ndarray, "terms size"]:
    levels = np.zeros((len(unknowns.random_terms), size))
    for row, term in zip(levels, unknowns.random_terms, strict=True):
        row[term.first : term.end] = 1
    return levels


def _likelihood(fit: Fit, unknowns: SampledUnknowns, tracks: Tracks) -> Prepared | _DenseLikelihood:
    require_model_and_tracks([fit.model], tracks)
    if (designs := _dense_likelihood(fit, unknowns, tracks)) is not None:
        return designs
    # The fit has reported what is dropped.
    with quietly():
        return prepare(fit.model, tracks, likelihood=fit.likelihood, max_gap=fit.max_gap)


def log_posterior_of(fit: Fit, tracks: Tracks) -> LogPosterior:
    unknowns, penalty = unknowns_of(fit), fit._penalty.function if fit._penalty else None
    estimate = unknowns.estimate()
    precision, quadratic = (_matrix(fit, name, len(estimate)) for name in ("precision", "penalty"))
    free = np.flatnonzero(np.r_[*(p.free for p in fit._posteriors), np.ones(len(unknowns.places))])
    levels = _levels(unknowns, len(estimate))
    ridge = unknowns.estimated_sds() ** -2 @ levels
    prior = quadratic - np.diag(ridge) - _penalty_hessian(unknowns, penalty)
    joint = _Joint(_likelihood(fit, unknowns, tracks), unknowns, estimate, free, prior, penalty)  # pyright: ignore
    gradient = np.asarray(_gradient(joint))
    of_joint = (precision - np.diag(ridge))[np.ix_(free, free)]
    if is_hidden(fit.model):
        of_joint = _precision_by_differences(joint, _rough_errors(fit, unknowns))
    _require_mode(gradient - (ridge * estimate)[free], of_joint + np.diag(ridge[free]))
    scales = _sd_scales(unknowns, (precision - quadratic).diagonal(), levels)
    root = None if unknowns.random_terms else np.linalg.cholesky(of_joint)
    return LogPosterior(joint, gradient, of_joint, levels[:, free], scales, root)  # pyright: ignore
