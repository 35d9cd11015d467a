"""The events of a SLEAP project, as bouts. Each covers its first and its last frame."""

import numpy as np
import pandas as pd

from ..._errors import InputError, listing
from .. import positions
from ..formats import sleap_project
from ..formats.sleap_instances import recording_names
from ..formats.sleap_project import Project
from ..source import Source
from ..tables import cells
from .bouts import UNNAMED, Bouts


def detect(source: Source) -> bool:
    is_project = source.kind == "hdf5" and sleap_project.is_project(source.content)
    return is_project and "events" in source.content


def read(source: Source) -> Bouts:
    if not detect(source):
        raise InputError("It is not a SLEAP project with events. For positions, use read_tracks.")
    project = Project(source)
    events = _events(project)
    poses = sleap_project.detections(project)[0] if sleap_project.has_poses(source) else events[:0]
    # Named together with the poses, the animals and recordings match those of the tracks.
    rows = pd.concat([poses, events])[["video", "track", "identity"]]
    events["animal"] = sleap_project.animal_names(project, rows)[len(poses) :]
    used = sorted(set(rows["video"]))
    videos = [project.videos[number] for number in used]
    names = recording_names(source, [sleap_project.path_of(video) for video in videos])
    if unscored := sorted(set(used) - set(events["video"])):
        left_out = listing(names[np.isin(used, unscored)])
        source.notes.add(f"the videos {left_out} have no events, and were left out.", loud=True)
    events = _proofread(source, _with_subjects(source, events))
    rates = sleap_project.rates_of(videos) or [None] * len(videos)
    tables, lengths, unit = [], {}, ""
    for number, bouts in events.groupby("video"):
        place = used.index(number)
        frames = bouts[["start", "end"]].to_numpy()
        times, unit = positions.frame_times(source, frames, rates[place])
        tables.append(bouts.assign(recording=names[place], start=times[:, 0], end=times[:, 1]))
        if shape := videos[place]["backend"].get("shape"):
            length = positions.frame_times(source, np.array(float(shape[0])), rates[place])[0]
            lengths[names[place]] = float(length)
    table = pd.concat(tables)[["recording", "animal", "state", "start", "end"]]
    return Bouts(table, unit, True, lengths)


def _events(project: Project) -> pd.DataFrame:
    # The videos' numbers stand in for them.
    kinds, videos = project.slp.read_event_types(project.path), list(project.videos)
    events = project.slp.read_events(
        project.path, videos, kinds, project.tracks, project.identities
    )
    if not events or any(event.video is None or not event.type.name for event in events):
        raise InputError("Its events lack a video or a type. Save it again in SLEAP.")
    tracks = {track: number for number, track in enumerate(project.tracks)}
    identities = {identity: number for number, identity in enumerate(project.identities)}
    return pd.DataFrame(
        {
            "video": event.video,
            "track": tracks.get(event.subject, -1),
            "identity": identities.get(event.subject, -1),
            "state": cells.name(event.type.name),
            "start": event.start_frame,
            "end": event.end_frame + 1,
            "by_hand": not event.is_predicted,
        }
        for event in events
    )


def _with_subjects(source: Source, events: pd.DataFrame) -> pd.DataFrame:
    """Beside the events of animals, one that has no subject is a stimulus or a marker."""
    if ((events["track"] < 0) & (events["identity"] < 0)).all():
        return events.assign(animal=UNNAMED)
    unknown = events["animal"] == ""
    if unknown.all():
        raise InputError(
            "Its events belong to tracks that change identity. Make the identities their subjects."
        )
    if unknown.any():
        source.notes.add(
            f"{unknown.sum():,} events ({listing(sorted(set(events['state'][unknown])))}) have no "
            "subject, or a track that changes identity, and were dropped.",
            loud=True,
        )
    return events.loc[~unknown]


def _proofread(source: Source, events: pd.DataFrame) -> pd.DataFrame:
    """Without the predictions of a behaviour that a person scored for that animal and video."""
    scored = events.groupby(["video", "animal", "state"])["by_hand"].transform("any")
    replaced = scored & ~events["by_hand"]
    if replaced.any():
        source.notes.add(
            f"{replaced.sum():,} predicted events were dropped, as a person scored the same "
            "behaviour of the same animal in that video.",
            loud=True,
        )
    return events.loc[~replaced]
