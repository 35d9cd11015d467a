"""What a `Fit` tells of the draws of `on_entry`. Their terms have a `Fit` of their own in it.

The ratio of two fitted rates, with its interval.

The tables of a `Fit`'s terms and coefficients. Its methods say what the columns are.
"""

import collections
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import scipy.sparse as sparse
import scipy.special

from .._data.wording import total
from .._errors import InputError
from .._machine import require_memory
from .._model.bases import Tiles
from .._model.categories import Categorical, Random
from .._model.design import rate_and_slope
from .._model.entry_terms import entry_parameters
from .._model.model import Model, Transition, sharers
from .._model.network import Network
from .._model.term import Term
from .._regression.columns import Slot
from .._regression.posterior import Posterior, Uncertainty, covariance, spread_interval, uncertainty

if TYPE_CHECKING:
    from .result import Fit


def coefficient_table(fit: "Fit") -> pd.DataFrame:
    tables = []
    for posterior, slot in fit._slots():
        owner, part, own, first = slot
        error = uncertainty([(posterior, fit._own_rows(posterior, slot))]).error
        error[posterior.expected_in_empty[own] > 0] = np.inf
        blank = ~posterior.free[own] & (posterior.exposure[own] == 0)
        blank |= bool(part.factors) and not posterior.free[first] and not posterior.switches[first]
        estimate, error = (np.where(blank, np.nan, a) for a in (np.ravel(part.coef), error))
        columns = {"term": part.label, "index": np.arange(part.size), "estimate": estimate}
        tables.append(pd.DataFrame(_named(owner) | columns | {"std_error": error}))
    return pd.concat(tables, ignore_index=True)


def covariance_table(fit: "Fit") -> pd.DataFrame:
    table, rows = fit.coefficients(), collections.defaultdict(list)
    remedy = "Take the intervals that you need from rates and contrast."
    require_memory(32.0 * len(table) ** 2, "The covariance", remedy)
    for posterior, slot in fit._slots():
        rows[posterior].append(fit._own_rows(posterior, slot))
    matrix = covariance([(posterior, sparse.vstack(own)) for posterior, own in rows.items()])
    error = table["std_error"].to_numpy()
    if any(posterior.never_narrower for posterior in rows):
        # The errors keep the correlations that the clusters give them.
        scale = np.nan_to_num(error / np.sqrt(matrix.diagonal().clip(1e-300)), posinf=0.0)
        matrix *= np.outer(scale, scale)
    unknown = np.flatnonzero(~np.isfinite(error))
    matrix[unknown], matrix[:, unknown] = np.nan, np.nan
    matrix[unknown, unknown] = error[unknown]
    labels = table.set_index(["source", "target", "term", "index"]).index
    return pd.DataFrame(matrix, index=labels, columns=labels)


def term_table(fit: "Fit") -> pd.DataFrame:
    rows = []
    for posterior, slot in fit._slots():
        owner, part, own, _ = slot
        sd = next((float(b.sd) for b in part.factors if isinstance(b, Random)), np.nan)
        ends = (sd, sd) if np.isnan(sd) else spread_interval(posterior, own, part.coef.ravel(), sd)
        rows.append(
            _named(owner)
            | {"term": part.label, "size": part.size, "edf": _freedom(posterior, slot)}
            | {"sd": sd, "sd_lower": ends[0], "sd_upper": ends[1]}
            | {"p_value": fit._test(posterior, slot).p_value}
        )
    return pd.DataFrame(rows)


def count_table(fit: "Fit") -> pd.DataFrame:
    tables = []
    for posterior, (owner, part, own, _) in fit._slots():
        if not part.is_discrete:
            continue
        columns: dict[str, Any] = {"term": part.label, "index": np.arange(part.size)}
        columns |= {"switches": posterior.switches[own], "exposure": posterior.exposure[own]}
        for basis, index in zip(part.factors, np.indices(part.shape), strict=True):
            index = index.ravel()
            if isinstance(basis, Tiles):
                columns[f"{basis.name}_low"] = basis.edges[index]
                columns[f"{basis.name}_high"] = basis.edges[index + 1]
            else:
                columns[basis.name] = np.array(basis.levels, dtype=object)[index]  # pyright: ignore
        tables.append(pd.DataFrame(_named(owner) | columns))
    return pd.concat(tables, ignore_index=True)


def transition_table(fit: "Fit") -> pd.DataFrame:
    """What a printed fit shows."""
    totals, terms = {}, collections.defaultdict(list)
    for posterior, slot in fit._slots():
        owner, part, _, first = slot
        totals[owner] = posterior.switches[first], posterior.exposure[first]
        if part.factors:
            terms[owner].append(
                f"{part.label} ({_freedom(posterior, slot):.1f})".removesuffix(" (nan)")
            )
    return pd.DataFrame(
        {
            "transition": ", ".join(" → ".join(p) for p, _ in sharers(fit.model, owner)),
            "switches": f"{switches:,.0f}",
            f"exposure ({fit.model.time_unit or 'time'})": total(exposure, 5),
            "terms (edf)": " + ".join(terms[owner]) or "constant",
        }
        for owner, (switches, exposure) in totals.items()
    )


def _freedom(posterior: Posterior, slot: Slot) -> float:
    return np.nan if isinstance(slot.part, Network) else posterior.freedom[slot.columns].sum()


def _named(pair: Transition) -> dict[str, Any]:
    return {"source": pair[0], "target": pair[1]}


def log_rate_ratio(
    fit: "Fit", pairs: tuple[Transition, Transition], top: pd.DataFrame, bottom: pd.DataFrame
) -> tuple[np.ndarray, Uncertainty]:
    log_ratio, combinations = np.zeros(len(top)), {}
    for sign, pair, table in zip((1, -1), pairs, (top, bottom), strict=True):
        eta, posterior, rows, room = fit._predict(pair, table)
        with np.errstate(invalid="ignore"):
            rate, slope = rate_and_slope(fit.model.link, np.where(np.isnan(room), eta, np.nan))
        log_ratio += sign * np.log(rate)
        rows = sparse.csr_array(rows.multiply(np.nan_to_num(sign * slope + 0 * rate)[:, None]))
        combinations[posterior] = combinations.get(posterior, 0) + rows
    return log_ratio, uncertainty(list(combinations.items()))


def contrast_table(
    fit: "Fit",
    top: pd.DataFrame,
    changed: pd.DataFrame,
    transitions: tuple[Transition, Transition] | None,
) -> pd.DataFrame:
    """The rates at `top`, over those with the columns of `changed` put in."""
    if transitions and (len(transitions) != 2 or isinstance(transitions[0], str)):
        raise InputError(
            f"transitions= sets one transition against another, so it takes two, not "
            f"{transitions!r}. For one against itself, leave it out and take that row."
        )
    if len(changed) not in (1, len(top)):
        raise InputError(f"versus must have one row or {len(top)}, but it has {len(changed)}.")
    bottom = top.assign(**{str(k): np.resize(v.to_numpy(), len(top)) for k, v in changed.items()})
    tables = []
    for pairs in [transitions] if transitions else [(p, p) for p in fit.model.transitions]:
        log_ratio, doubt = log_rate_ratio(fit, pairs, top, bottom)
        with np.errstate(over="ignore"):
            ratio, lower, upper = (
                np.exp(log_ratio + step) for step in (0, -doubt.margin, doubt.margin)
            )
        p_value = doubt.p_value(log_ratio)
        found = {"ratio": ratio, "lower": lower, "upper": upper, "p_value": p_value}
        tables.append(top.assign(source=pairs[0][0], target=pairs[0][1], **found))
    return pd.concat(tables, ignore_index=True)


_OFF_LINK = {"log": np.exp, "odds": np.exp, "logit": scipy.special.expit}


def off_link(link: str, summary: Sequence[float]) -> tuple[float, ...]:
    """An estimate, its error and its interval, on the parameter's own scale."""
    value, _, lower, upper = map(float, _OFF_LINK.get(link, np.asarray)(summary))
    slope = {"log": value, "logit": value * (1 - value)}.get(link, 1.0)
    return value, slope * summary[1], lower, upper


def coefficient_names(slot: Slot) -> list[str]:
    part, prefix = slot.part, f"{slot.owner[1]}.{slot.part.label}"
    if isinstance(part, Categorical):
        return [f"{prefix}[{level}]" for level in part.levels or ()]
    return [f"{prefix}[{index}]" for index in range(part.size)] if part.shape else [prefix]


def parameter_rows(model: Model, draws: "Fit") -> Iterator[tuple]:
    """For `Fit.parameters`."""
    channels = {channel.owner: (channel, own) for channel, own in entry_parameters(model).items()}
    for posterior, slot in draws._slots():
        channel, value = channels[slot.owner]
        doubt = uncertainty([(posterior, draws._own_rows(posterior, slot))])
        coef = np.ravel(slot.part.coef)
        summaries = np.stack([coef, doubt.error, coef - doubt.margin, coef + doubt.margin], axis=1)
        if isinstance(value, Term):
            names = coefficient_names(slot)
            yield from ((channel.state, n, *s) for n, s in zip(names, summaries, strict=True))
        else:
            yield (*slot.owner, *off_link(channel.link, summaries[0]))


def entries_at(fit: "Fit", at: pd.DataFrame) -> Iterator[pd.DataFrame]:
    """A table for each parameter that was fitted."""
    numbers = {(row[0], row[1]): row[2:] for row in fit.parameters().to_numpy()}
    at_usual = at.assign(**{k: v for k, v in (fit._usual or {}).items() if k not in at})
    for channel in entry_parameters(fit.model):
        if channel.owner in numbers:
            estimate, _, lower, upper = numbers[channel.owner]
        elif fit._draws and channel.owner in fit._draws.model.transitions:
            eta, posterior, rows, _ = fit._draws._predict(channel.owner, at_usual)
            margin, undo = uncertainty([(posterior, rows)]).margin, _OFF_LINK.get(channel.link)
            estimate, lower, upper = ((undo or np.asarray)(eta + m) for m in (0, -margin, margin))
        else:
            continue
        state, name = channel.owner
        yield at.assign(state=state, name=name, estimate=estimate, lower=lower, upper=upper)
