"""Whether files hold tracks, labels or something saved, for the command, which is given any."""

import os

from .._data.archive import is_archive
from .._errors import InputError, quietly
from .batch import FileBatch
from .format_names import LABEL_FORMATS
from .formats import FORMATS, sleap, table
from .guesses import position_columns
from .labels import event_logs, frame_tables, label_columns
from .options import ReadingOptions
from .programs import ANY_TABLE
from .read_labels import scorer_of
from .source import Source, opened
from .tables import headers
from .tables.headers import wide_points


def is_saved(path: str | os.PathLike) -> bool:
    """Whether `save` wrote this file, judged by its content. A folder or a wildcard gives False."""
    path = os.path.expanduser(path)
    return os.path.isfile(path) and is_archive(path)


def holds_labels(batch: FileBatch, format: str | None, options: ReadingOptions) -> bool:
    """Whether some file has labels, before any has positions. Tracks may lie beside labels."""
    if format not in (None, "sleap"):  # A SLEAP project may hold either.
        return format in LABEL_FORMATS
    has_labels = False
    for file in batch.files:
        try:
            with quietly(), opened(file.item, options) as sources:
                if any(map(_has_positions, sources)):
                    return False
                has_labels = has_labels or any(map(_has_labels, sources))
        except InputError:
            continue  # The reader will say what is wrong.
        if has_labels and not file.in_folder:
            break
    return has_labels


def _has_positions(source: Source) -> bool:
    if scorer := scorer_of(source):
        return scorer == "sleap" and sleap.has_poses(source)
    if any(module.detect(source) for name, module in FORMATS.items() if name != "table"):
        return True
    try:
        layout = headers.find_layout(source.sheet, source.options, table.VOCABULARY)
    except InputError:
        return False
    return "x" in position_columns.with_plane(layout)[0] or bool(wide_points(layout))


def _has_labels(source: Source) -> bool:
    if scorer_of(source):
        return True
    try:
        layout = label_columns.layout_of(source)
        if label_columns.program_of(source) is not ANY_TABLE or event_logs.events_in(layout):
            return True
        # Beside a plain time and measurements, a stage may as well be one of development.
        in_epochs = "time" not in layout or label_columns.epoch_column(layout) is not None
        if label_columns.is_hypnogram(layout) and in_epochs:
            return True
        if len(layout.roles.get("state", ())) != 1:
            return bool(frame_tables.indicators(layout))
        return label_columns.is_bouts(label_columns.with_start(layout)) or not layout.unused()
    except InputError:
        return False
