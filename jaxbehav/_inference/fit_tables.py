"""The tables of a fit's coefficients, terms, contrasts and draws. `Fit` names their columns."""

import collections
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, Protocol

import numpy as np
import pandas as pd
import scipy.sparse as sparse
import scipy.special

from .._data.wording import total
from .._errors import InputError
from .._machine import computing, require_memory
from .._model.bases import Tiles
from .._model.categories import CategoricalBasis, Random
from .._model.design import rate_and_log_derivative
from .._model.entry_terms import entry_parameters
from .._model.model import Model, Transition, sharers
from .._model.network import Network
from .._model.term import Term
from .._regression.columns import Columns, Slot
from .._regression.posterior import Posterior, Uncertainty, covariance, sd_interval, uncertainty
from .._regression.prediction import Prediction
from .._regression.term_tests import TermTest, term_test
from .method import Estimated

_OFF_LINK = {"log": np.exp, "odds": np.exp, "logit": scipy.special.expit}


class RatePredictor(Protocol):
    """A `Fit`, as far as contrasts and draws need it."""

    @property
    def model(self) -> Model: ...

    def _predict(self, pair: Transition, table: pd.DataFrame) -> Prediction: ...


def slots_of(model: Model, posteriors: Sequence[Posterior]) -> Iterator[tuple[Posterior, Slot]]:
    for posterior in posteriors:
        columns = Columns(model, posterior.owners).without_parameters()
        yield from ((posterior, slot) for slot in columns.slots)


def coefficient_rows(model: Model, posterior: Posterior, slot: Slot) -> sparse.csr_array:
    """A term's coefficients in the user's units, as sums of the posterior's columns."""
    rows = sparse.csr_array(sparse.eye_array(len(posterior.free)))[slot.columns]
    if slot.part.factors:
        return rows
    is_same_rate = Columns(model, posterior.owners).intercept == slot.intercept
    return sparse.csr_array(rows - sparse.csr_array((posterior.shift * is_same_rate)[None]))


def slot_test(model: Model, posterior: Posterior, slot: Slot) -> TermTest:
    coef = Columns(model, posterior.owners, posterior.shift).given()
    with computing():
        return term_test(posterior, slot, coef)


def coefficient_table(model: Model, posteriors: Sequence[Posterior]) -> pd.DataFrame:
    tables = []
    for posterior, slot in slots_of(model, posteriors):
        owner, part, span, first = slot
        error = uncertainty([(posterior, coefficient_rows(model, posterior, slot))]).error
        error[posterior.expected_in_empty[span] > 0] = np.inf
        blank = ~posterior.free[span] & (posterior.exposure[span] == 0)
        blank |= bool(part.factors) and not posterior.free[first] and not posterior.switches[first]
        estimate, error = (np.where(blank, np.nan, a) for a in (np.ravel(part.coef), error))
        columns = {"term": part.label, "index": np.arange(part.size), "estimate": estimate}
        tables.append(pd.DataFrame(_named(owner) | columns | {"std_error": error}))
    return pd.concat(tables, ignore_index=True)


def covariance_table(model: Model, posteriors: Sequence[Posterior]) -> pd.DataFrame:
    table, rows = coefficient_table(model, posteriors), collections.defaultdict(list)
    remedy = "Take the intervals that you need from rates and contrast."
    require_memory(32.0 * len(table) ** 2, "The covariance", remedy)
    for posterior, slot in slots_of(model, posteriors):
        rows[posterior].append(coefficient_rows(model, posterior, slot))
    matrix = covariance([(posterior, sparse.vstack(rows[posterior])) for posterior in rows])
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


def term_table(model: Model, posteriors: Sequence[Posterior]) -> pd.DataFrame:
    rows = []
    for posterior, slot in slots_of(model, posteriors):
        owner, part, span, _ = slot
        sd = next((float(b.sd) for b in part.factors if isinstance(b, Random)), np.nan)
        ends = (sd, sd) if np.isnan(sd) else sd_interval(posterior, span, part.coef.ravel(), sd)
        rows.append(
            _named(owner)
            | {"term": part.label, "size": part.size, "edf": _edf(posterior, slot)}
            | {"sd": sd, "sd_lower": ends[0], "sd_upper": ends[1]}
            | {"p_value": slot_test(model, posterior, slot).p_value}
        )
    return pd.DataFrame(rows)


def count_table(model: Model, posteriors: Sequence[Posterior]) -> pd.DataFrame:
    tables = []
    for posterior, (owner, part, span, _) in slots_of(model, posteriors):
        if not part.is_discrete:
            continue
        columns: dict[str, Any] = {"term": part.label, "index": np.arange(part.size)}
        columns |= {"switches": posterior.switches[span], "exposure": posterior.exposure[span]}
        for basis, index in zip(part.factors, np.indices(part.shape), strict=True):
            index = index.ravel()
            if isinstance(basis, Tiles):
                columns[f"{basis.name}_low"] = basis.edges[index]
                columns[f"{basis.name}_high"] = basis.edges[index + 1]
            else:
                columns[basis.name] = np.array(basis.levels, dtype=object)[index]  # pyright: ignore
        tables.append(pd.DataFrame(_named(owner) | columns))
    return pd.concat(tables, ignore_index=True)


def transition_table(model: Model, posteriors: Sequence[Posterior]) -> pd.DataFrame:
    """What a printed fit shows."""
    totals, terms = {}, collections.defaultdict(list)
    for posterior, slot in slots_of(model, posteriors):
        owner, part, _, first = slot
        totals[owner] = posterior.switches[first], posterior.exposure[first]
        if part.factors:
            terms[owner].append(
                f"{part.label} ({_edf(posterior, slot):.1f})".removesuffix(" (nan)")
            )
    return pd.DataFrame(
        {
            "transition": ", ".join(" → ".join(p) for p, _ in sharers(model, owner)),
            "switches": f"{switches:,.0f}",
            f"exposure ({model.time_unit or 'time'})": total(exposure, 5),
            "terms (edf)": " + ".join(terms[owner]) or "constant",
        }
        for owner, (switches, exposure) in totals.items()
    )


def _edf(posterior: Posterior, slot: Slot) -> float:
    return np.nan if isinstance(slot.part, Network) else posterior.dof[slot.columns].sum()


def _named(pair: Transition) -> dict[str, Any]:
    return {"source": pair[0], "target": pair[1]}


def log_rate_ratio(
    fit: RatePredictor,
    pairs: tuple[Transition, Transition],
    top: pd.DataFrame,
    bottom: pd.DataFrame,
) -> tuple[np.ndarray, Uncertainty]:
    log_ratio, combinations = np.zeros(len(top)), {}
    for sign, pair, table in zip((1, -1), pairs, (top, bottom), strict=True):
        eta, posterior, rows, room = fit._predict(pair, table)
        with np.errstate(invalid="ignore"):
            rate, derivative = rate_and_log_derivative(
                fit.model.link, np.where(np.isnan(room), eta, np.nan)
            )
        log_ratio += sign * np.log(rate)
        rows = sparse.csr_array(rows.multiply(np.nan_to_num(sign * derivative + 0 * rate)[:, None]))
        combinations[posterior] = combinations.get(posterior, 0) + rows
    return log_ratio, uncertainty(list(combinations.items()))


def contrast_table(
    fit: RatePredictor,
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
        log_ratio, wald = log_rate_ratio(fit, pairs, top, bottom)
        with np.errstate(over="ignore"):
            ratio, lower, upper = (
                np.exp(log_ratio + step) for step in (0, -wald.margin, wald.margin)
            )
        p_value = wald.p_value(log_ratio)
        columns = {"ratio": ratio, "lower": lower, "upper": upper, "p_value": p_value}
        tables.append(top.assign(source=pairs[0][0], target=pairs[0][1], **columns))
    return pd.concat(tables, ignore_index=True)


def off_link(link: str, summary: Sequence[float]) -> tuple[float, ...]:
    """An estimate, its error and its interval, on the parameter's own scale."""
    value, _, lower, upper = map(float, _OFF_LINK.get(link, np.asarray)(summary))
    derivative = {"log": value, "logit": value * (1 - value)}.get(link, 1.0)
    return value, derivative * summary[1], lower, upper


def coefficient_names(slot: Slot) -> list[str]:
    part, prefix = slot.part, f"{slot.owner[1]}.{slot.part.label}"
    if isinstance(part, CategoricalBasis):
        return [f"{prefix}[{level}]" for level in part.levels or ()]
    return [f"{prefix}[{index}]" for index in range(part.size)] if part.shape else [prefix]


def parameter_rows(model: Model, draws: Estimated) -> Iterator[tuple]:
    """The rows that the draws of `on_entry` have in `Fit.parameters`."""
    channels = {channel.owner: (channel, v) for channel, v in entry_parameters(model).items()}
    for posterior, slot in slots_of(draws.model, draws.posteriors):
        channel, value = channels[slot.owner]
        wald = uncertainty([(posterior, coefficient_rows(draws.model, posterior, slot))])
        coef = np.ravel(slot.part.coef)
        summaries = np.stack([coef, wald.error, coef - wald.margin, coef + wald.margin], axis=1)
        if isinstance(value, Term):
            names = coefficient_names(slot)
            yield from ((channel.state, n, *s) for n, s in zip(names, summaries, strict=True))
        else:
            yield (*slot.owner, *off_link(channel.link, summaries[0]))


def entries_at(
    model: Model,
    parameters: pd.DataFrame,
    draws: RatePredictor | None,
    at: pd.DataFrame,
    usual: Mapping[str, float],
) -> Iterator[pd.DataFrame]:
    """A table for each parameter of `on_entry` that was fitted."""
    numbers = {(row[0], row[1]): row[2:] for row in parameters.to_numpy()}
    at_usual = at.assign(**{k: v for k, v in usual.items() if k not in at})
    for channel in entry_parameters(model):
        if channel.owner in numbers:
            estimate, _, lower, upper = numbers[channel.owner]
        elif draws and channel.owner in draws.model.transitions:
            eta, posterior, rows, _ = draws._predict(channel.owner, at_usual)
            margin, undo = uncertainty([(posterior, rows)]).margin, _OFF_LINK.get(channel.link)
            estimate, lower, upper = ((undo or np.asarray)(eta + m) for m in (0, -margin, margin))
        else:
            continue
        state, name = channel.owner
        yield at.assign(state=state, name=name, estimate=estimate, lower=lower, upper=upper)
