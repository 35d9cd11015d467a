"""What each variable adds to held-out prediction."""

import dataclasses
from typing import Any

import pandas as pd

from .._errors import InputError
from .._evaluation.compare import Comparison, compare
from .._keys import KeyLike
from .._model.bases import Tiles
from .._model.term import Intercept
from .candidate import Candidate
from .claims import Claims, model_of
from .variables import tiled

EVERYTHING = "all variables"
_STEPS_IN_TIME = 5


def without(name: str) -> str:
    return f"all but {name}"


def _rivals(claims: Claims) -> list[Candidate]:
    """Facts and time are in the baseline, as held-out time is from the same animals."""
    return [v for v in claims.variables if not v.fact and v.name != "time"]


def held_out(claims: Claims, segment: float, splits: int, key: KeyLike) -> Comparison:
    """Each variable alone, all together, and all but each, on top of the baseline."""
    rivals = [dataclasses.replace(v, term=tiled(claims.study, v.term)) for v in _rivals(claims)]
    if not rivals:
        raise InputError("No variable was tested that changes within a recording.")
    models = {variable.name: model_of(claims.switches, [variable]) for variable in rivals}
    if len(rivals) > 1:
        models[EVERYTHING] = model_of(claims.switches, rivals)
        for left in rivals:
            others = [variable for variable in rivals if variable is not left]
            models[without(left.name)] = model_of(claims.switches, others)
    facts = [variable.term for variable in claims.variables if variable.fact]
    terms = (*claims.baseline.random_effects, *facts, Tiles("time", _STEPS_IN_TIME))
    options: dict[str, Any] = dict(segment=segment, splits=splits, key=key)
    options["likelihood"] = claims.study.likelihood
    return compare(models, claims.tracks, baseline=sum(terms, Intercept()), **options)


def gains(claims: Claims, comparison: Comparison) -> pd.DataFrame:
    """Each variable's held-out gain on its own and on top of the others, strongest first.

    The verdict is that of the findings. The gains play no part in it.
    """
    names, alone, rows = [v.name for v in _rivals(claims)], comparison.differences(), {}
    lost = comparison.differences(EVERYTHING) if len(names) > 1 else None
    for name in names:
        by_itself = added = alone.loc[name, ["bits_per_event", "lower", "upper"]].to_numpy()
        if lost is not None:
            added = -lost.loc[without(name), ["bits_per_event", "upper", "lower"]].to_numpy()
        rows[name] = (
            *by_itself,
            *added,
            "supported" if name in claims.claimed else "not supported",
        )
    columns = [f"{kind}{end}" for kind in ("alone", "added") for end in ("", "_lower", "_upper")]
    table = pd.DataFrame.from_dict(rows, "index", columns=pd.Index([*columns, "verdict"]))
    return table.rename_axis("variable").sort_values("alone", ascending=False, kind="stable")
