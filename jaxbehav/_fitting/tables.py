"""The tables of a `Fit`'s terms and coefficients. Its methods say what the columns are."""

import collections
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import scipy.sparse as sparse

from .._data.figures import total
from .._likelihoods.columns import Slot
from .._machine import require_memory
from .._model.bases import Tiles
from .._model.categories import Random
from .._model.model import Transition, sharers
from .._model.network import Network
from .posterior import Posterior, covariance, spread_interval, uncertainty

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
