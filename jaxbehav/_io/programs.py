"""The programs whose files differ from any other table only in their column names."""

import dataclasses
import re
from collections.abc import Mapping

from .source import Source
from .tables import cells
from .tables.headers import CLOCK, Layout, Vocabulary, find_layout, key, split_unit


@dataclasses.dataclass(frozen=True)
class Program:
    """How one program lays out its table. Names are compared as `key` leaves them.

    Attributes:
        signature: Patterns, each of which must match the name of some column.
        roles: The program's names for each role, before the usual ones. "" means none. An
            "arena" is a recording within the file.
        point: A pattern for the names of coordinates as they are written, with the groups `axis`
            and `owner`.
        center: If the owners are keypoints, a pattern for the one that is the position.
        arena: If the owners are animals, a pattern for the part of a name that is the recording.
        own_clocks: Whether each animal is a recording, because they were not tracked together.
        counts_rows: Whether a row is a frame, so that no column of time is missed.
        y_up: Whether y points up.
        length_unit: The unit of the coordinates, unless the header states one.
        rounds_time: Whether its times are the frames' times, rounded.
        repeats_time: Whether an event gets a row of its own, at the time of a frame.
        inclusive_end: Whether a bout includes its end frame.
        behavior: A pattern for a column whose first group names a 0/1 column of behaviour.
        only_indicators: Whether every named column is a behaviour's, of 0 and 1.
    """

    signature: str
    roles: Vocabulary = dataclasses.field(default_factory=dict)
    point: str | None = None
    center: str | None = None
    arena: str | None = None
    own_clocks: bool = False
    counts_rows: bool = False
    y_up: bool | None = None
    length_unit: str | None = None
    rounds_time: bool = False
    repeats_time: bool = False
    inclusive_end: bool | None = None
    behavior: str | None = None
    only_indicators: bool = False

    @property
    def needs_guesses(self) -> bool:
        """Whether the usual names find its columns, so that the data must bear them out."""
        return not (self.roles or self.point)

    def layout(self, source: Source, vocabulary: Vocabulary, header: int | None = None) -> Layout:
        """Its table, with the roles of the columns."""
        names = {role: "" if self.only_indicators else usual for role, usual in vocabulary.items()}
        names |= {role: own and f"{own} {names.get(role, '')}" for role, own in self.roles.items()}
        own = self.header(source)
        layout = find_layout(source.sheet, source.options, names, header if own is None else own)
        if "arena" in self.roles and "arena" in layout and "recording" not in layout.asked:
            layout = layout.with_roles(
                recording=[*layout.roles.get("recording", ()), layout["arena"]]
            )
        if "arena" in self.roles:
            layout = layout.with_roles(arena=None)
        if self.counts_rows and not layout.roles.keys() & CLOCK.keys():
            return dataclasses.replace(layout, asked=layout.asked | {"time"})
        return layout

    def header(self, source: Source) -> int | None:
        """The row that holds the signature."""
        if not self.signature or isinstance(source.options.columns, list | tuple):
            return None
        for index, row in enumerate(source.head[:30]):
            names = "\n".join(key(split_unit(cell[:200])[0]) for cell in row[:1000])
            if all(re.search(f"(?m)^(?:{name})$", names) for name in self.signature.split()):
                return (
                    None
                    if self.only_indicators and not are_indicators(source.head[index:])
                    else index
                )
        return None


def are_indicators(head: list[list[str]]) -> bool:
    """Whether names that may be anything stand over 0 and 1, and perhaps over row numbers."""
    if len(head) < 2 or cells.has_data(head[0]) or len(head[0]) != max(map(len, head)):
        return False
    flags = {cells.name(cell).lower() for row in head[1:] for cell in row[not head[0][0] :]}
    return flags <= {"0", "1", "-1", "", "na", "nan", "true", "false"}


ANY_TABLE = Program("")

# The first word is the name for `format=`.
TRACKERS = {
    "anymaze": Program(
        "time cent(re|er)pos(ition|n)x cent(re|er)pos(ition|n)y",
        roles={"recording": "test testnumber"},
        point=r"(?P<owner>.+?)[ _.-]*pos(ition|n)[ _.-]*(?P<axis>[xy])",
        center="cent(re|er)",
        y_up=False,
        repeats_time=True,
    ),
    "animalta": Program(
        r"frame time xarena\d+.+ yarena\d+.+",
        point=r"(?P<axis>[xy])[ _.-]?(?P<owner>arena.+)",
        arena=r"arena[ _.-]?\d+",
        y_up=False,
        rounds_time=True,
    ),
    "animalta long": Program(
        "frame time arena ind x y",
        roles={"arena": "arena", "animal": "ind"},
        y_up=False,
        rounds_time=True,
    ),
    "fasttrack": Program(
        "xbody ybody imagenumber id",
        roles={"frame": "imagenumber", "animal": "id"},
        point="(?P<axis>[xy])[ _.-]?(?P<owner>head|tail|body)",
        center="body",
        y_up=False,
        length_unit="px",
    ),
    "moseq": Program(
        "syllable centroidx centroidy heading",
        roles={"recording": "name"},
        counts_rows=True,
    ),
    "simba": Program(
        r"(nose|tailbase|earleft)\d*x (nose|tailbase|earleft)\d*p",
        counts_rows=True,
        y_up=False,
        length_unit="px",
    ),
    "toxtrac": Program(
        "time|frame arena track posx posy label",
        roles={"arena": "arena", "state": ""},
        y_up=False,
    ),
}

ANNOTATORS = {
    "observer": Program(
        "timerelative(sf|hmsf|hms) behaviou?r",
        roles={
            "recording": "observation",
            "time": "timerelativesf timerelativehmsf timerelativehms",
            "date": "",
            "state": "behavior behaviour",
            "event": "eventtype",
            "duration": "durationsf",
        },
    ),
    "simba_bouts": Program(
        "event startframe endframe bouttime",
        roles={"state": "event", "start": "startframe", "end": "endframe"},
        inclusive_end=True,
    ),
    "simba_classifiers": Program(
        ".+x .+y .+p probability.+", behavior="probability[ _.](.+)", counts_rows=True
    ),
    "moseq": Program(
        "syllable centroidx centroidy heading",
        roles={"recording": "name", "start": ""},
        counts_rows=True,
    ),
    "deepethogram": Program("background", only_indicators=True, counts_rows=True),
}


def recognised(source: Source, programs: Mapping[str, Program]) -> str | None:
    """The name of the program that wrote this table."""
    return next((name for name, p in programs.items() if p.header(source) is not None), None)
