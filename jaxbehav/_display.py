"""How a result shows itself, as text and in a notebook."""

import abc
import html

import pandas as pd


class Result(abc.ABC):
    """A headline, a table, and the notes that were also given as warnings."""

    notes: tuple[str, ...]

    @abc.abstractmethod
    def _summary(self) -> tuple[str, pd.DataFrame]:
        """The headline and the table. The table's index is shown only if it has a name."""

    def __repr__(self) -> str:
        headline, table = self._summary()
        text = table.to_string(index=table.index.name is not None, float_format=_number)
        return "\n".join([headline, text, *(f"note: {note}" for note in self.notes)])

    def _repr_html_(self) -> str:
        headline, table = self._summary()
        text = table.to_html(index=table.index.name is not None, float_format=_number)
        notes = "".join(f"<li>{html.escape(note)}</li>" for note in self.notes)
        return f"<p><b>{html.escape(headline)}</b></p>{text}<ul>{notes}</ul>"


def _number(value: float) -> str:
    return f"{value:,.1f}" if abs(value) >= 1000 else f"{value:.4g}"
