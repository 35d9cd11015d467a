"""`sample`: from a fit and its tracks to draws from the posterior."""

import numpy as np
import pandas as pd

from ..._data.tracks import Tracks
from ..._errors import InputError, require_count, warn
from ..._keys import KeyLike, as_key
from ..._machine import computing
from ..._model.model import is_hidden
from ..._model.network import networks_in
from ..._model.trainable import trainable_in
from ..result import Fit
from . import nuts
from .density import MOST_COEFFICIENTS, density_of, values_at
from .result import Samples, in_users_units, summary_of
from .unknowns import MOST_WITH_SPREADS, unknowns_of

_AGREED, _FEWEST_DRAWS = 1.05, 40


def _require_samplable(fit: Fit) -> None:
    if not isinstance(fit, Fit):
        raise InputError(f"sample takes the result of jb.fit, not a {type(fit).__name__}.")
    fit._require_rates()
    if fit.likelihood == "motion":
        raise InputError(
            'The filter of likelihood="motion" is approximate, and its posterior would have biased '
            "rates. Take the intervals of the fit."
        )
    for network in networks_in(fit.model.rates):
        raise InputError(
            f"{network!r} has hidden layers that were learned from these tracks, so draws of its "
            "last would be too sure. Sample the readable model."
        )
    for name in trainable_in(fit.model.rates) if is_hidden(fit.model) else ():
        raise InputError(
            f"With hidden states, sample cannot draw the parameters of {name!r}. Use jb.prepare in "
            "NumPyro."
        )
    if (size := sum(len(own.free) for own in fit._posteriors)) > MOST_COEFFICIENTS:
        raise InputError(f"sample takes up to {MOST_COEFFICIENTS:,} coefficients, not {size:,}.")


def _require_all_doubt_drawn(fit: Fit) -> None:
    """Draws that left out a doubt which the fit allows for would be too sure."""
    if any(own.scores is not None for own in fit._posteriors):
        raise InputError(
            "This fit has clustered errors, which a posterior cannot follow, so its draws would be "
            'too sure. Fit without cluster=, and add jb.Random("animal") or jb.Random("recording") '
            "to the rates."
        )
    if sum(len(own.random_terms) for own in fit._posteriors) > len(unknowns_of(fit).spreads):
        raise InputError(
            "sample cannot draw the sd of a Random term that is smoothed too, or in a model of "
            f"over {MOST_WITH_SPREADS} coefficients. Take the intervals of the fit, simplify the "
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
    labels, draws = in_users_units(fit, values.reshape(-1, values.shape[-1]))
    r_hat, size = nuts.diagnostics(draws.reshape(*values.shape[:2], -1))
    table = summary_of(labels, draws).assign(r_hat=r_hat, ess=size)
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
    _require_all_doubt_drawn(fit)
    each = -(-require_count("draws", draws, _FEWEST_DRAWS) // nuts.CHAINS)
    nuts.blackjax()
    with computing():
        density = density_of(fit, tracks)
        positions, diverged = nuts.chains_of(density, density.size, each, as_key(key))
        values = np.asarray(values_at(density, positions.reshape(-1, density.size)))
        table = _table(fit, values := values.reshape(*diverged.shape, -1))
    notes = _notes_on_fit(fit) + _notes_on_chains(table, diverged)
    for note in notes:
        warn(note)
    return Samples(table, tuple(notes), fit, values, diverged)
