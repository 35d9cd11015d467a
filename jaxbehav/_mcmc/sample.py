"""`sample`: draws from the posterior of a fit, by the No-U-Turn Sampler.

BlackJAX's NUTS (Hoffman and Gelman 2014) runs on the whitened `log_posterior`. So the mass matrix
is the identity, and the warm-up tunes only the step size, by dual averaging.
"""

import dataclasses
from collections.abc import Callable, Mapping
from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from .._data.tracks import Tracks
from .._display import Result
from .._errors import InputError, require_count, warn
from .._inference.result import Fit
from .._inference.support import Feature
from .._keys import KeyLike, as_key
from .._machine import computing, in_threads
from .._model.design import rate_and_log_derivative
from .._model.distribution import from_link
from .._model.kernels import kernel
from .._model.model import Model
from .._model.network import networks_in
from .._model.trainable import parameters_in, trainable_in
from .._progress import progress_bar
from .._regression.posterior import Posterior
from .._regression.prediction import as_table, rate_columns
from .log_posterior import (
    MOST_COEFFICIENTS,
    MOST_WITH_SDS,
    SampledUnknowns,
    log_posterior_of,
    unknowns_of,
    values_at,
)

_CHAINS = 4
# The host sees progress and Ctrl-C between blocks of this many moves.
_BLOCK, _WARM_UP_BLOCKS = 25, 6
_ACCEPTANCE, _MOST_DOUBLINGS = 0.85, 8

_LABELS = ("source", "target", "term", "index")
_ENDS = (0.025, 0.975)
_ROWS_AT_ONCE = 2048

# Chains agree up to this R-hat.
_AGREED = 1.05
_FEWEST_DRAWS = 40

LogDensity = Callable[[Float[Array, " size"]], Float[Array, ""]]


class _Chains(NamedTuple):
    positions: Float[np.ndarray, "chains draws size"]
    diverged: Bool[np.ndarray, "chains draws"]


def blackjax() -> ModuleType:
    try:
        import blackjax
    except ImportError:
        raise InputError(
            "jb.sample needs BlackJAX. Install it with: pip install blackjax"
        ) from None
    return blackjax


def _adaptation() -> tuple[Callable, Callable, Callable]:
    return blackjax().adaptation.step_size.dual_averaging_adaptation(_ACCEPTANCE)


@kernel
def _block(
    density: LogDensity, position: Array, tuning: Any, is_tuning: Array, key: PRNGKeyArray
) -> tuple[Array, Array, Any]:
    """Make `_BLOCK` moves. The warm-up and the draws are one program, which compiles once."""
    nuts, (_, update, final) = blackjax().mcmc.nuts, _adaptation()

    def move(carried: tuple, key: PRNGKeyArray) -> tuple[tuple, tuple]:
        state, tuning = carried
        step = jnp.where(is_tuning, jnp.exp(tuning.log_step_size), final(tuning))
        masses = jnp.ones_like(position)
        state, info = nuts.build_kernel()(key, state, density, step, masses, _MOST_DOUBLINGS)
        tuned = update(tuning, jnp.nan_to_num(info.acceptance_rate))
        tuning = jax.tree.map(lambda new, old: jnp.where(is_tuning, new, old), tuned, tuning)
        return (state, tuning), (state.position, info.is_divergent)

    first = nuts.init(position, density), tuning
    (_, tuning), draws = jax.lax.scan(move, first, jax.random.split(key, _BLOCK))
    return *draws, tuning


def _chain(
    density: LogDensity, size: int, draws: int, key: PRNGKeyArray, report: Callable
) -> _Chains:
    position = np.asarray(jax.random.normal(key, (size,)))
    tuning, blocks = jax.tree.map(np.asarray, _adaptation()[0](0.5)), []
    for number in range(_WARM_UP_BLOCKS + -(-draws // _BLOCK)):
        is_tuning = np.array(number < _WARM_UP_BLOCKS)
        block = _block(density, position, tuning, is_tuning, jax.random.fold_in(key, number))
        positions, diverged, tuning = jax.device_get(block)
        position = positions[-1]
        if not is_tuning:
            blocks.append((positions, diverged))
        report(_BLOCK)
    return _Chains(*(np.concatenate(arrays)[:draws] for arrays in zip(*blocks, strict=True)))


def _chains(density: LogDensity, size: int, draws: int, key: PRNGKeyArray) -> _Chains:
    """Run chains of this many draws, each from a start that is standard normal."""

    def run(number: int, report: Callable) -> _Chains:
        return _chain(density, size, draws, jax.random.fold_in(key, number), report)

    moves = _CHAINS * _BLOCK * (_WARM_UP_BLOCKS + -(-draws // _BLOCK))
    with progress_bar("Sampling", moves) as bar:
        # The first compiles for all.
        chains = [run(0, bar.update), *in_threads(run, range(1, _CHAINS), bar.update, False)]
    return _Chains(*map(np.stack, zip(*chains, strict=True)))


def diagnostics(values: Float[np.ndarray, "chains draws size"]) -> tuple[np.ndarray, np.ndarray]:
    """Return the rank-normalised split R-hat and the bulk effective size (Vehtari et al. 2021)."""
    tools, varies = blackjax().diagnostics, np.ptp(values, axis=(0, 1)) > 0
    both = jax.jit(jax.vmap(lambda draws: (tools.rhat(draws), tools.ess_bulk(draws)), in_axes=2))
    r_hat, size = (np.where(varies, statistic, np.nan) for statistic in both(values))
    return r_hat, size


def _spans(fit: Fit, unknowns: SampledUnknowns) -> dict[Posterior, slice]:
    """Return where the columns of each posterior lie in a draw."""
    return {p: span for p, (_, span) in zip(fit._posteriors, unknowns.columns, strict=True)}


def _coefficients(fit: Fit, unknowns: SampledUnknowns, values: np.ndarray) -> np.ndarray:
    spans = _spans(fit, unknowns)
    by_slot = [values[:, spans[p]] @ fit._own_rows(p, slot).T for p, slot in fit._slots()]
    return np.hstack([values[:, :0], *by_slot])


def _in_users_units(fit: Fit, values: np.ndarray) -> tuple[list[tuple], np.ndarray]:
    """Return each quantity's `_LABELS` and draws. `values` has the unknowns, and then the sds."""
    unknowns = unknowns_of(fit)
    labels: list[tuple] = [
        (*s.owner, s.part.label, i) for _, s in fit._slots() for i in range(s.part.size)
    ]
    columns = list(_coefficients(fit, unknowns, values).T)
    first = len(columns)
    for number, (name, is_logarithm) in enumerate(parameters_in(fit.model), first):
        labels.append((None, None, name, 0))
        columns.append(np.exp(values[:, number]) if is_logarithm else values[:, number])
    for place in unknowns.places:
        labels.append((place.state, None, place.owner[1], 0))
        columns.append(np.asarray(from_link(place.link, values[:, len(columns)])))
    for term in unknowns.random_terms:
        labels.append((*term.owner, f"{fit.model.rates[term.owner].parts[term.part].label}.sd", 0))
        columns.append(values[:, len(columns)])
    return labels, np.column_stack(columns)


def _summary_of(labels: list[tuple], draws: np.ndarray) -> pd.DataFrame:
    lower, upper = np.quantile(draws, _ENDS, axis=0)
    return pd.DataFrame(labels, columns=pd.Index(_LABELS)).assign(
        estimate=draws.mean(axis=0), std_error=draws.std(axis=0, ddof=1), lower=lower, upper=upper
    )


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Samples(Result):
    """The result of `sample`. Its `len` is the number of draws.

    Attributes:
        table: source, target, term and index, as in `Fit.coefficients`; the posterior's mean and
            standard deviation as estimate and std_error; lower and upper (95%); r_hat; and ess, the
            effective number of draws. After the coefficients come the parameters of trainable
            covariates, those of hidden states' distributions, and each `Random` term's sd.
        notes: Whatever needs care. Each was also given as a warning.
    """

    table: pd.DataFrame
    notes: tuple[str, ...]
    _fit: Fit
    _values: Float[np.ndarray, "chains draws size"]
    _diverged: Bool[np.ndarray, "chains draws"]

    def __len__(self) -> int:
        return self._diverged.size

    @property
    def divergences(self) -> int:
        """The draws after which NUTS lost its way. With any, the tails may be wrong."""
        return int(self._diverged.sum())

    @property
    def r_hat(self) -> float:
        """The largest in the table. It is near 1 if the chains agree."""
        return float(np.nanmax(self.table["r_hat"]))

    @property
    def _draws(self) -> np.ndarray:
        """The chains take turns, so that the first few draws are independent."""
        return self._values.swapaxes(0, 1).reshape(len(self), -1)

    def model(self, i: int) -> Model:
        """The model at draw `i`, ready to simulate."""
        if require_count("i", i, 0) >= len(self):
            raise InputError(f"There are {len(self):,} draws, so i must be below that, not {i}.")
        unknowns, draw = unknowns_of(self._fit), self._draws[i]
        with computing():
            return unknowns.model_at(*np.split(draw, [len(draw) - len(unknowns.random_terms)]))

    def rates(self, at: Mapping[str, Any] | pd.DataFrame | None = None) -> pd.DataFrame:
        """As `Fit.rates`, with the posterior's median as the rate, and its central 95%."""
        fit, table, tables = self._fit, as_table(at), []
        fit._require_rates()
        spans = _spans(fit, unknowns_of(fit))
        for pair in fit.model.transitions:
            prediction = fit._predict(pair, table)
            draws, etas = self._draws[:, spans[prediction.posterior]], np.empty((3, len(table)))
            for first in range(0, len(table), _ROWS_AT_ONCE):
                rows = slice(first, first + _ROWS_AT_ONCE)
                etas[:, rows] = np.quantile(prediction.rows[rows] @ draws.T, (0.5, *_ENDS), axis=1)
            columns = rate_columns(fit.model.link, pair, prediction)
            # A tile without data, or without switches, is as the fit has it.
            is_drawn = np.isfinite(prediction.eta) & np.isnan(prediction.room)
            for name, eta in zip(("rate", "lower", "upper"), etas, strict=True):
                columns[name] = np.where(
                    is_drawn, rate_and_log_derivative(fit.model.link, eta)[0], columns[name]
                )
            tables.append(table.assign(**columns))
        return pd.concat(tables, ignore_index=True)

    def to_arviz(self) -> Any:
        """The draws for ArviZ, with a variable for each term, named like "rest → walk: speed"."""
        try:
            import arviz
        except ImportError:
            raise InputError("to_arviz needs ArviZ. Install it with: pip install arviz") from None
        with computing():
            labels, draws = _in_users_units(self._fit, self._values.reshape(len(self), -1))
        by_name: dict[str, list[np.ndarray]] = {}
        for (source, target, term, _), column in zip(labels, draws.T, strict=True):
            owner = " → ".join(state for state in (source, target) if state is not None)
            by_name.setdefault(f"{owner}: {term}" if owner else term, []).append(column)
        posterior = {}
        for name, columns in by_name.items():
            shape = (*self._diverged.shape, -1) if len(columns) > 1 else self._diverged.shape
            posterior[name.replace("/", "_")] = np.stack(columns, -1).reshape(shape)
        groups = {"posterior": posterior, "sample_stats": {"diverging": self._diverged}}
        is_old = int(arviz.__version__.partition(".")[0]) < 1
        return arviz.from_dict(**groups) if is_old else arviz.from_dict(groups)

    def _summary(self) -> tuple[str, pd.DataFrame]:
        headline = (
            f"Samples: {len(self):,} draws in {len(self._values)} chains, R-hat up to "
            f"{self.r_hat:.3f}, {self.divergences} divergences"
        )
        return headline, self.table.fillna({"source": "", "target": ""})


def _require_samplable(fit: Fit) -> None:
    if not isinstance(fit, Fit):
        raise InputError(f"sample takes the result of jb.fit, not a {type(fit).__name__}.")
    fit._require_rates()
    supports = fit._method.supports
    supports.require(Feature.SAMPLE)
    for network in networks_in(fit.model.rates):
        raise InputError(
            f"{network!r} has hidden layers that were learned from these tracks, so draws of its "
            "last would be too sure. Sample the readable model."
        )
    for name in trainable_in(fit.model.rates):
        supports.require(Feature.SAMPLE_TRAINABLE, name)
    if (size := sum(len(posterior.free) for posterior in fit._posteriors)) > MOST_COEFFICIENTS:
        raise InputError(f"sample takes up to {MOST_COEFFICIENTS:,} coefficients, not {size:,}.")


def _require_all_uncertainty_drawn(fit: Fit) -> None:
    """Draws that left out an uncertainty which the fit allows for would be too sure."""
    if any(p.scores is not None for p in fit._posteriors):
        raise InputError(
            "This fit has clustered errors, which a posterior cannot follow, so its draws would be "
            'too sure. Fit without cluster=, and add jb.Random("animal") or jb.Random("recording") '
            "to the rates."
        )
    if sum(len(p.random_terms) for p in fit._posteriors) > len(unknowns_of(fit).random_terms):
        raise InputError(
            "sample cannot draw the sd of a Random term that is smoothed too, or in a model of "
            f"over {MOST_WITH_SDS} coefficients. Take the intervals of the fit, simplify the "
            "model, or use jb.prepare in NumPyro."
        )
    for state, name, *_, low, high in fit.parameters().to_numpy():
        if pd.isna(state) and high - low == np.inf:
            raise InputError(
                f"The data set no bound on {name!r}, so under a flat prior it has no posterior. "
                "Leave out trainable=True, or fit with a penalty= that holds it."
            )


def _notes_on_fit(fit: Fit) -> list[str]:
    if fit._draws is None:
        return []
    return ["The distributions of on_entry are held at their estimates."]


def _notes_on_chains(table: pd.DataFrame, diverged: np.ndarray) -> list[str]:
    notes, worst = [], table.iloc[int(np.nanargmax(table["r_hat"]))]
    if worst["r_hat"] > _AGREED:
        notes.append(
            f"The chains disagree: R-hat is {worst['r_hat']:.2f} for {worst['term']!r}. Take more "
            "draws. If that does not help, the data cannot tell this term."
        )
    if diverged.any():
        notes.append(
            f"{diverged.sum()} of {diverged.size:,} draws diverged, so the tails of the posterior "
            "may be wrong. Leave out the terms that have few switches."
        )
    return notes


def _table(fit: Fit, values: np.ndarray) -> pd.DataFrame:
    labels, draws = _in_users_units(fit, values.reshape(-1, values.shape[-1]))
    r_hat, size = diagnostics(draws.reshape(*values.shape[:2], -1))
    table = _summary_of(labels, draws).assign(r_hat=r_hat, ess=size)
    # What the fit could not tell was not drawn.
    fitted = fit.coefficients()
    unknown = fitted.index[~np.isfinite(fitted["std_error"])]
    table.loc[unknown, ["lower", "upper", "r_hat", "ess"]] = np.nan
    table.loc[unknown, ["estimate", "std_error"]] = fitted.loc[unknown, ["estimate", "std_error"]]
    return table


def sample(fit: Fit, tracks: Tracks, *, draws: int = 1000, key: KeyLike) -> Samples:
    """Draw from the posterior by BlackJAX's NUTS, which `pip install blackjax` adds.

    The prior is the fit's penalty, with its smoothness as it was chosen. So it is flat in each
    intercept, and a penalty of your own is minus its logarithm. The sd of a `Random` term is drawn
    too, under a half-normal prior with a scale of 2 in the log rate.

    Args:
        fit: One without `cluster=`. Allow for animals that differ with a `Random` term.
        tracks: Those that were fitted.
        draws: In all, from four chains. It is rounded up to a multiple of four.

    Examples:
        >>> pair = {"state": "stop", "z": [0.0, 1.0]}
        >>> tracks = jb.simulate(jb.examples.ants(), pair, duration=2000, dt=0.1, key=0)
        >>> fit = jb.fit(jb.Model(jb.Linear("z")), tracks)
        >>> posterior = jb.sample(fit, tracks, draws=400, key=0)
        >>> rates, one_model = posterior.rates({"z": 1}), posterior.model(0)
    """
    _require_samplable(fit)
    _require_all_uncertainty_drawn(fit)
    each = -(-require_count("draws", draws, _FEWEST_DRAWS) // _CHAINS)
    blackjax()
    with computing():
        density = log_posterior_of(fit, tracks)
        positions, diverged = _chains(density, density.size, each, as_key(key))
        values = np.asarray(values_at(density, positions.reshape(-1, density.size)))
        values = values.reshape(*diverged.shape, -1)
        table = _table(fit, values)
    notes = _notes_on_fit(fit) + _notes_on_chains(table, diverged)
    for note in notes:
        warn(note)
    return Samples(table, tuple(notes), fit, values, diverged)
