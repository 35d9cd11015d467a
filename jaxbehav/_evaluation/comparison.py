"""`Comparison`: held-out scores, with errors that allow for the splits sharing data."""

import dataclasses

import numpy as np
import pandas as pd
import scipy

from .._display import Result
from .._errors import InputError, unknown


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Comparison(Result):
    """The result of `compare`. Log-likelihoods are per segment, so train and test are alike.

    With `by=`, they are per recording or animal.

    Examples:
        >>> pair = {"state": "stop", "z": [0.0, 1.0]}
        >>> tracks = jb.simulate(jb.examples.ants(), pair, duration=2000, dt=0.1, key=0)
        >>> models = {"line": jb.Model(jb.Linear("z")), "steps": jb.Model(jb.Tiles("z", 2))}
        >>> ranking = jb.compare(models, tracks, splits=20, key=0)
    """

    notes: tuple[str, ...]
    _names: tuple[str, ...]
    # Models × splits. The last row is for the reference.
    _train: np.ndarray
    _test: np.ndarray
    _switches: float
    _segments: tuple[int, int]
    _held_out: str
    _reference: str
    _states: pd.DataFrame | None = None

    def _error(self, scores: np.ndarray) -> np.ndarray:
        """Nadeau and Bengio's (2003) correction: more splits of the same data add little."""
        train, test = self._segments
        return scores.std(axis=1, ddof=1) * np.sqrt(1 / scores.shape[1] + test / train)

    def _bits(self, nats: np.ndarray) -> np.ndarray:
        return nats / (np.log(2) * (self._switches or np.nan))

    def _ranked(self, columns: dict[str, np.ndarray]) -> pd.DataFrame:
        table = pd.DataFrame({name: values[:-1] for name, values in columns.items()})
        table.index = pd.Index(self._names, name="model", tupleize_cols=False)
        return table.iloc[np.argsort(-self._test[:-1].mean(axis=1), kind="stable")]

    @property
    def table(self) -> pd.DataFrame:
        """By name, best first: train, test, test_se, and bits_per_event over the reference.

        That is constant rates, or the baseline if one was given.
        """
        train, test = self._train.mean(axis=1), self._test.mean(axis=1)
        bits = self._bits(test - test[-1])
        return self._ranked(
            dict(train=train, test=test, test_se=self._error(self._test), bits_per_event=bits)
        )

    @property
    def states(self) -> pd.DataFrame:
        """For hidden states: model, test, and each state with its share of the time and mean bout.

        They are from fits to all the data. A further state nearly always scores a little better,
        so judge it by these too.
        """
        if self._states is None:
            raise InputError("Only a comparison of models with hidden states has this table.")
        test = dict(zip(self._names, self._test.mean(axis=1), strict=False))
        table = self._states.assign(test=[test[name] for name in self._states["model"]])
        return table.reindex(columns=["model", "test", "state", "share", "bout"])

    @property
    def best(self) -> str:
        return self._names[int(np.argmax(self._test[:-1].mean(axis=1)))]

    def differences(self, versus: str | None = None) -> pd.DataFrame:
        """Each model's held-out gain over another, split by split, or else over the reference.

        The columns are bits_per_event, std_error, lower, upper (95%) and p_value. Judge models by
        these, as most of test_se is common to all of them.

        Examples:
            >>> gains = ranking.differences(versus="steps")
        """
        if versus is not None and versus not in self._names:
            raise InputError(unknown("model", versus, map(str, self._names)))
        gains = self._bits(
            self._test - self._test[-1 if versus is None else self._names.index(versus)]
        )
        gain, error = gains.mean(axis=1), self._error(gains)
        law = scipy.stats.t(min(gains.shape[1], sum(self._segments)) - 1)
        margin = law.ppf(0.975) * error
        p_value = 2 * law.sf(np.abs(gain) / np.maximum(error, 1e-12))
        return self._ranked(
            dict(
                bits_per_event=gain,
                std_error=error,
                lower=gain - margin,
                upper=gain + margin,
                p_value=p_value,
            )
        )

    def _summary(self) -> tuple[str, pd.DataFrame]:
        train, test = self._segments
        table = self.table
        if self._states is not None:
            by_model = self._states.groupby("model", sort=False)
            for name, form in (("share", "{:.0%}"), ("bout", "{:.3g}")):
                table[f"{name}s"] = by_model[name].agg(
                    lambda own, f=form: ", ".join(map(f.format, own))
                )
        return (
            f"Comparison over {self._test.shape[1]} splits into {train} training and {test} test "
            f"{self._held_out}s. Best: {self.best}"
        ), table
