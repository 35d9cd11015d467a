"""The programs whose files are tables, each described by one row of `TRACKERS` or `ANNOTATORS`.

The first functions edit a table where a program means something else by what it wrote.
"""

import dataclasses
import functools
import re
from collections.abc import Callable, Mapping

import numpy as np

from .source import Source
from .tables import cells, headers
from .tables.headers import CLOCK, Layout, Vocabulary, bare, find_layout, key, position


def assuming_seconds(layout: Layout) -> Layout:
    """Give seconds as the unit of the times that state none, so that they never pass for frames."""
    units = list(layout.units)
    for role in ("time", "start", "end", "duration"):
        for column in layout.roles.get(role, ()):
            if units[column] in (None, "-"):
                units[column] = "s"
    return dataclasses.replace(layout, units=units)


def _without_points_at_origin(layout: Layout) -> Layout:
    """Make the points at (0, 0) missing, before any mean is taken."""
    table, changes, count = layout.table, {}, 0
    pairs = [(fields["x"], fields["y"]) for fields in headers.wide_points(layout).values()]
    pairs += zip(layout.roles.get("x", ()), layout.roles.get("y", ()), strict=False)
    for pair in pairs:
        x, y = (table.try_numbers(column)[0] for column in pair)
        if (lost := (x == 0) & (y == 0)).any():
            changes |= dict(zip(pair, np.where(lost, np.nan, [x, y]), strict=True))
            count += lost.sum()
    if count:
        table.notes.add(f"{count:,} undetected points at (0, 0) are missing.")
    return layout.with_values(changes)


def _with_toxtrac_confidence(layout: Layout) -> Layout:
    """ToxTrac's label, which holds 1 for a position that was seen, serves as the confidence."""
    table, column = layout.table, position(layout.table.names, "label")
    if column is None or column not in layout.unused():
        return layout
    codes = table.try_numbers(column)[0]
    unseen = np.isfinite(codes) & (codes != 1)
    if table.options.min_confidence:
        layout = layout.with_values({column: np.where(unseen, 0.0, 1.0)})
        return layout.with_roles(confidence=[column])
    if unseen.any():
        table.notes.warn(
            f"{unseen.sum():,} of {np.isfinite(codes).sum():,} positions were not seen, but "
            f"predicted, occluded or mirrored, as their {table.names[column]!r} is not 1. "
            "min_confidence=1 makes them missing."
        )
    return layout


def _with_whole_simba_bouts(layout: Layout) -> Layout:
    """Add the first and last frame of each bout, which the times of an older SimBA leave out."""
    columns = layout.named("startframe endframe bouttime")
    if len(columns) != 3 or layout.asked & {"start", "end"}:
        return layout
    columns += [layout["start"], layout["end"]]
    first, last, length, start, end = (layout.table.try_numbers(c)[0] for c in columns)
    if len(set(columns)) < 5 or (length <= 0).any() or (last < first).any():
        return layout
    if np.isnan(start + end).any():  # Times such as 00:01:05 are cut to whole seconds.
        return layout.with_roles(start=columns[:1], end=columns[1:2])
    frame = length / (last - first + 1)
    lacking = np.round((length - (end - start)) / frame)
    start = np.where(lacking == 2, (start - frame).round(9), start)
    end = np.where(np.isin(lacking, (1, 2)), (end + frame).round(9), end)
    return layout.with_values({layout["start"]: start, layout["end"]: end})


@dataclasses.dataclass(frozen=True)
class Program:
    """How one program lays out its table. Names are compared as `key` leaves them.

    Attributes:
        signature: Patterns, each of which must match the name of some column: with or without
            its unit, or as it is written but in lower case.
        confirm: A further test of the header and the rows below it.
        roles: The program's names for each role, before the usual ones. "" means none. An
            "arena" is a recording within the file.
        point: A pattern for the names of coordinates as they are written, with the groups `axis`
            and `owner`.
        center: If the owners are keypoints, a pattern for the one that is the position.
        arena: If the owners are animals, a pattern for the part of a name that is the recording.
        part: If the owners are animals, a pattern for the keypoints that may end their names.
        file_name: If a file holds one animal, a pattern that its name must match, with the groups
            `recording` and `animal`.
        copies: Patterns for the paths of its files without their endings, best first. Of the
            files whose groups agree, only those of the best pattern are read.
        own_clocks: Whether each animal is a recording, because they were not tracked together.
        counts_rows: Whether a row is a frame, so that no column of time is missed.
        y_up: Whether y points up.
        length_unit: The unit of the coordinates, unless the header states one.
        edits: Functions that put into its columns what the program means by them.
        rounds_time: Whether its times are the frames' times, rounded.
        repeats_time: Whether an event gets a row of its own, at the time of a frame.
        inclusive_end: Whether a bout includes its end frame.
        behavior: A pattern for a column whose first group names a 0/1 column of behaviour.
        feature: A pattern for its features, after the last of which the behaviours stand.
        scorings: The columns that tell apart several scorings of one recording.
        only_indicators: Whether every named column is a behaviour's, of 0 and 1.
    """

    signature: str
    roles: Vocabulary = dataclasses.field(default_factory=dict)
    confirm: Callable[[list[list[str]]], bool] = bool
    point: str | None = None
    center: str | None = None
    arena: str | None = None
    part: str | None = None
    file_name: str | None = None
    copies: tuple[str, ...] = ()
    own_clocks: bool = False
    counts_rows: bool = False
    y_up: bool | None = None
    length_unit: str | None = None
    edits: tuple[Callable[[Layout], Layout], ...] = ()
    rounds_time: bool = False
    repeats_time: bool = False
    inclusive_end: bool | None = None
    behavior: str | None = None
    feature: str | None = None
    scorings: tuple[str, ...] = ()
    only_indicators: bool = False

    @property
    def needs_guesses(self) -> bool:
        """Whether the usual names find its columns, so that the data must bear them out."""
        return not (self.roles or self.point)

    def layout(self, source: Source, vocabulary: Vocabulary, header: int | None = None) -> Layout:
        """Read its table, and find the roles of the columns."""
        names = {role: "" if self.only_indicators else usual for role, usual in vocabulary.items()}
        for role, first in self.roles.items():
            names[role] = f"{first} {names.get(role, '')}" if first else ""
        row = self.header(source)
        layout = find_layout(source.sheet, source.options, names, header if row is None else row)
        if "arena" in self.roles and "arena" in layout:
            if "recording" not in layout.asked:
                columns = [*layout.roles.get("recording", ()), layout["arena"]]
                layout = layout.with_roles(recording=columns)
            layout = layout.with_roles(arena=None)
        for edit in self.edits:
            layout = edit(layout)
        if self.counts_rows and not layout.roles.keys() & CLOCK.keys():
            return dataclasses.replace(layout, asked=layout.asked | {"time"})
        return layout

    def header(self, source: Source) -> int | None:
        """The row that holds the signature."""
        if not self.signature or isinstance(source.options.columns, list | tuple):
            return None
        if self.file_name and not re.fullmatch(self.file_name, source.name):
            return None
        for index, row in enumerate(source.head[:30]):
            names = _spellings(tuple(row))
            if all(re.search(f"(?m)^(?:{name})$", names) for name in self.signature.split()):
                return index if self.confirm(source.head[index:]) else None
        return None

    def owner(self, name: str, points: str | None) -> tuple[str, str]:
        """The animal and the keypoint in an owner's name. `points` is the user's argument."""
        match = self.part and re.fullmatch(f"(?i)(.+)[ _.-]({self.part})", name)
        return (match[1], match[2]) if match and points != "animals" else (name, "centroid")


@functools.lru_cache(maxsize=30)
def _spellings(row: tuple[str, ...]) -> str:
    """A line for each spelling of each name. Every program asks for the same rows in turn."""
    names = [cell[:200] for cell in row if not cells.is_number(cell[:200])]
    return "\n".join(f"{key(name)}\n{bare(name)}\n{name.lower()}" for name in names)


def are_indicators(head: list[list[str]]) -> bool:
    """Whether names that may be anything stand over 0 and 1, and perhaps over row numbers."""
    if len(head) < 2 or cells.has_data(head[0]) or len(head[0]) != max(map(len, head)):
        return False
    flags = {cells.name(cell).lower() for row in head[1:] for cell in row[not head[0][0] :]}
    return flags <= {"0", "1", "-1", "", "na", "nan", "true", "false"}


def _are_poses(head: list[list[str]]) -> bool:
    """Whether several points each have an x, a y and a p, and no column has the time."""
    names = {name.lower() for name in head[0]}
    points = [n for n in names if n.endswith("_p") and {f"{n[:-1]}x", f"{n[:-1]}y"} <= names]
    return len(points) > 1 and set(CLOCK["time"].split()).isdisjoint(map(bare, names))


ANY_TABLE = Program("")

_ANIMALTA_COPIES = (
    r"(.*?)/(?:corrected_coordinates/)?([^/]+)_Corrected",
    r"(.*?)/(?:coordinates/)?([^/]+)(?<!_TMP_portion)_Coordinates",
    r"(.*)/Results/Detailed_data/([^/]+)/[^/]+",
    r"(.*)/TMP_portion/([^/]+)_TMP_portion_Coordinates",
)
_ANIMALTA_DETAILED = Program(
    "time x(smoothed)? y(smoothed)? moving|speed|distance|distto.+",
    roles={"x": "x xsmoothed", "y": "y ysmoothed"},
    file_name=r"(?P<recording>Arena_\d+)_?(?P<animal>Ind\d+)",
    y_up=False,
    edits=(assuming_seconds,),
    rounds_time=True,
)
# A person's labels come before a classifier's, and then each step before the one that it read.
_SIMBA_STEPS = (
    "targets_inserted machine_results features_extracted outlier_corrected_movement_location "
    "outlier_corrected_movement input_csv"
)
_SIMBA = Program(
    r".*(nose|tailbase|earleft)\d*x .*(nose|tailbase|earleft)\d*p",
    copies=tuple(f"(.*)/{step}/([^/]+)" for step in _SIMBA_STEPS.split()),
    counts_rows=True,
    y_up=False,
    length_unit="px",
    edits=(_without_points_at_origin,),
)
_TOXTRAC_OTHERS = (
    r"(?:Tracking|Instant_[A-Za-z]+|Dist_[A-Za-z]+|Exploration|Transitions|FrozenEvents|Stats)"
    r"(?:_\d+)?|[^/]+_(?:Input|Output|Configuration|Arena|ArenaNames|Calibrator)"
)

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
        part=r"head|tail|part\d+",
        copies=_ANIMALTA_COPIES,
        y_up=False,
        rounds_time=True,
    ),
    "animalta long": Program(
        "frame time arena ind x y",
        roles={"arena": "arena", "animal": "ind"},
        copies=_ANIMALTA_COPIES,
        y_up=False,
        rounds_time=True,
    ),
    "animalta detailed": _ANIMALTA_DETAILED,
    # Other people's files are called like Arena_1day1 too, so a name needs more telling columns.
    "animalta named": dataclasses.replace(
        _ANIMALTA_DETAILED,
        signature="time x(smoothed)? y(smoothed)? moving|xsmoothed|distto.+",
        file_name=r"(?P<recording>Arena_\d+)(?P<animal>[^\W\d_].*)",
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
    "simba imported": dataclasses.replace(
        _SIMBA, signature="coords .+_x .+_y .+_p", roles={"frame": "coords"}
    ),
    "simba": _SIMBA,
    # With body parts of the user's choice, it shows by its unnamed column of row numbers.
    "simba custom": dataclasses.replace(_SIMBA, signature="(unnamed0)? .+_p", confirm=_are_poses),
    "toxtrac": Program(
        "time|frame arena track posx posy label",
        roles={"arena": "arena", "state": ""},
        copies=(
            r"(.*?)/(?:Seq\d+/)?Tracking_RealSpace_\d+",
            r"(.*)/Tracking_RealSpace",
            rf"(.*?)/(?:Seq\d+/)?(?:{_TOXTRAC_OTHERS})",
        ),
        y_up=False,
        edits=(assuming_seconds, _with_toxtrac_confidence),
        rounds_time=True,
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
        edits=(assuming_seconds,),
        scorings=("resultcontainer", "eventlog"),
    ),
    "simba_bouts": Program(
        "event startframe endframe bouttime",
        # Its videos may differ in their frame rates, so seconds come first.
        roles={"state": "event", "start": "starttime startframe", "end": "endtime endframe"},
        edits=(assuming_seconds, _with_whole_simba_bouts),
        inclusive_end=True,
    ),
    "simba_classifiers": Program(
        ".+x .+y .+p probability.+", behavior="probability[ _.](.+)", counts_rows=True
    ),
    "simba_targets": Program(
        ".+x .+y .+p lowprobdetections.+",
        feature="low.prob.detections.+|.+ (in zone|facing)",
        counts_rows=True,
    ),
    "moseq": Program(
        "syllable centroidx centroidy heading",
        roles={"recording": "name", "start": ""},
        counts_rows=True,
    ),
    "deepethogram": Program(
        "background",
        copies=("(.+)_labels", "(.+)_predictions"),
        confirm=are_indicators,
        only_indicators=True,
        counts_rows=True,
    ),
}


def recognised(source: Source, programs: Mapping[str, Program]) -> Program | None:
    """The program that wrote this table."""
    return next((p for p in programs.values() if p.header(source) is not None), None)
