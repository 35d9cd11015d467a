"""What each variable adds to held-out prediction, and the curves of the rates along it."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import pandas as pd

from .._errors import InputError
from .._evaluation.compare import compare
from .._evaluation.comparison import Comparison
from .._inference.averaging import Averages
from .._model.bases import Tiles
from .._model.term import Intercept
from ..plot._scales import bases_of
from ..plot._slices import Slice, evaluate
from .inquiry import Inquiry, model_of
from .variables import Variable, tiled

EVERYTHING = "all variables"
_STEPS_IN_TIME = 5


def without(name: str) -> str:
    return f"all but {name}"


def _rivals(inquiry: Inquiry) -> list[Variable]:
    """Facts and time are in the baseline, as held-out time is from the same animals."""
    return [v for v in inquiry.variables if not v.fact and v.name != "time"]


def held_out(inquiry: Inquiry, segment: float, splits: int, seed: int) -> Comparison:
    """Each variable alone, all together, and all but each, on top of the baseline."""
    rivals = [dataclasses.replace(v, term=tiled(inquiry.study, v.term)) for v in _rivals(inquiry)]
    if not rivals:
        raise InputError("No variable was tested that changes within a recording.")
    models = {variable.name: model_of(inquiry.switches, [variable]) for variable in rivals}
    if len(rivals) > 1:
        models[EVERYTHING] = model_of(inquiry.switches, rivals)
        for left in rivals:
            others = [variable for variable in rivals if variable is not left]
            models[without(left.name)] = model_of(inquiry.switches, others)
    facts = [variable.term for variable in inquiry.variables if variable.fact]
    terms = (*inquiry.baseline.chance, *facts, Tiles("time", _STEPS_IN_TIME))
    options: dict[str, Any] = dict(segment=segment, splits=splits, key=seed)
    options["likelihood"] = inquiry.study.likelihood
    return compare(models, inquiry.tracks, baseline=sum(terms, Intercept()), **options)


def gains(inquiry: Inquiry, comparison: Comparison) -> pd.DataFrame:
    """Each variable's held-out gain on its own and on top of the others, strongest first.

    The verdict is that of the findings. The gains play no part in it.
    """
    names, alone, rows = [v.name for v in _rivals(inquiry)], comparison.differences(), {}
    lost = comparison.differences(EVERYTHING) if len(names) > 1 else None
    for name in names:
        own = added = alone.loc[name, ["bits_per_event", "lower", "upper"]].to_numpy()
        if lost is not None:
            added = -lost.loc[without(name), ["bits_per_event", "upper", "lower"]].to_numpy()
        rows[name] = (*own, *added, "supported" if name in inquiry.claimed else "not supported")
    columns = [f"{kind}{end}" for kind in ("alone", "added") for end in ("", "_lower", "_upper")]
    table = pd.DataFrame.from_dict(rows, "index", columns=pd.Index([*columns, "verdict"]))
    return table.rename_axis("variable").sort_values("alone", ascending=False, kind="stable")


def curves(averages: Averages, variables: Sequence[Variable]) -> pd.DataFrame:
    """The numbers behind the plots of rates."""
    fit, tables = averages.fit, []
    for pair in fit.model.transitions:
        names = [variable.name for variable in variables if bases_of(fit, pair, variable.name)]
        for along in [(name,) for name in names] or [()]:
            over = averages if fit.model.rates[pair].bases else None
            scales, values = evaluate(fit, Slice(pair, along, ()), 0.0, over)
            columns: dict[str, Any] = {"source": pair[0], "target": pair[1]}
            columns |= {"variable": along[0] if along else None}
            columns |= {"value": scales[0].values if along else None}
            ends = dict(zip(("rate", "lower", "upper"), values.reshape(3, -1), strict=True))
            tables.append(pd.DataFrame(columns | ends))
    return pd.concat(tables, ignore_index=True)
