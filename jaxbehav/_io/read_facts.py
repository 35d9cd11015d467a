"""`attach_facts`: a table about animals or recordings, from a file or a DataFrame."""

import pandas as pd

from .._data.facts import with_facts
from .._data.tracks import Tracks
from .._errors import InputError
from .options import Columns, ReadingOptions
from .source import Readable, Source, each_sheet, items_of, opened
from .tables import headers, variables
from .tables.sheets import FrameSheet


def attach_facts(
    tracks: Tracks,
    table: Readable,
    *,
    columns: Columns | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> Tracks:
    """Add facts about animals or recordings, such as a treatment, as variables.

    Args:
        tracks: The tracks or labels.
        table: A DataFrame or a file with a column `animal`, a column `recording` or both. Every
            other column becomes a variable, and one of text becomes a category for `Factor`.
        columns: Other names for those two columns, as in `{"animal": "tag"}`.
        decimal: As in `read_tracks`, like `encoding`.

    Examples:
        >>> import pandas as pd
        >>> tracks = jb.Tracks.from_arrays([0, 1], x=[[0, 5], [1, 6]], animals=["a", "b"])
        >>> facts = pd.DataFrame({"animal": ["a", "b"], "treatment": ["drug", "sham"]})
        >>> jb.attach_facts(tracks, facts).to_dataframe().treatment.tolist()
        ['drug', 'sham', 'drug', 'sham']
    """
    if not isinstance(tracks, Tracks):
        raise InputError(f"tracks must be Tracks, but it is a {type(tracks).__name__}.")
    options = ReadingOptions(columns=columns, decimal=decimal, encoding=encoding)
    for item in items_of(table):
        with opened(item, options) as sources:
            sheets, skipped = each_sheet(sources, _read)
            for facts in sheets:
                tracks = with_facts(tracks, facts)
        notes = [line for source in sources for line in source.notes.lines]
        tracks = tracks.replace(notes=(*tracks.notes, *notes, *skipped))
    return tracks


def _read(source: Source) -> pd.DataFrame:
    layout = headers.find_layout(source.sheet, source.options, headers.IDENTITIES)
    layout = layout.without_empty_rows()
    table = layout.table
    keys = {role: layout.identities(role, "") for role in headers.IDENTITIES if role in layout}
    if not keys:
        raise headers.OtherTable(
            f"None of its columns ({table.listed()}) names an animal or a "
            "recording. Say which does, as in columns={'animal': ...}."
        )
    facts: dict[str, object] = {**variables.other_variables(table, layout.unused())}
    if isinstance(source.sheet, FrameSheet):
        # The order of a DataFrame's categories decides which level is the reference.
        for column in layout.unused():
            if isinstance(table.values(column).dtype, pd.CategoricalDtype):
                facts[variables.variable_name(table, column)] = table.values(column).array
    return pd.DataFrame(keys | facts | variables.requested_variables(layout, headers.IDENTITIES))
