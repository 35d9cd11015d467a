"""What every format has."""

from typing import Protocol

from ..._data.tracks import Tracks
from ..source import Source


class Format(Protocol):
    """A module or an object. It may also have `files_in` and `FILE_PER_ANIMAL`."""

    def detect(self, source: Source) -> bool: ...

    def read(self, source: Source) -> Tracks: ...
