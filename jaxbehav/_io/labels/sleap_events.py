"""The events of a SLEAP project, as bouts. Each covers its first and its last frame."""

import numpy as np
import pandas as pd

from ..._data.tracks import Tracks
from ..._errors import InputError, listing
from ..formats import sleap
from ..formats.sleap import Project, are_corrected, recording_names, video_times
from ..source import Source
from ..tables import cells
from .bouts import UNNAMED, Rules, ScoredBouts, to_tracks


def detect(source: Source) -> bool:
    is_project = source.kind == "hdf5" and sleap.is_project(source.content)
    return is_project and "events" in source.content


def read(source: Source, rules: Rules) -> Tracks:
    if not detect(source):
        raise InputError("It is not a SLEAP project with events. For positions, use read_tracks.")
    project = Project(source)
    events = _events(project)
    poses = sleap.detections(project)[0] if sleap.has_poses(source) else events[:0]
    # Named together with the poses, the animals and recordings match those of the tracks.
    rows = pd.concat([poses, events])[["video", "track", "identity"]]
    events["animal"] = sleap.animal_names(project, rows)[len(poses) :]
    videos = project.videos_of(rows)
    names = recording_names(source, videos)
    if unscored := [names[number] for number in sorted(videos.keys() - set(events["video"]))]:
        left_out = listing(unscored)
        source.notes.warn(f"the videos {left_out} have no events, and were left out.")
    events = _proofread(source, _with_subjects(source, events)).sort_values("video", kind="stable")
    lengths = [videos[number].length for number in events["video"]]
    frames = np.column_stack([events["start"], events["end"], lengths])
    times, unit = video_times(source, videos, events["video"], frames)
    table = events.assign(recording=events["video"].map(names), start=times[:, 0], end=times[:, 1])
    ends = dict(zip(table["recording"], times[:, 2], strict=True))
    return to_tracks(ScoredBouts(table, unit, True, ends), rules, source.notes)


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
        source.notes.warn(
            f"{unknown.sum():,} events ({listing(sorted(set(events['state'][unknown])))}) have no "
            "subject, or a track that changes identity, and were dropped."
        )
    return events.loc[~unknown]


def _proofread(source: Source, events: pd.DataFrame) -> pd.DataFrame:
    """Drop the predictions of a behaviour that a person scored for that animal and video."""
    if (replaced := are_corrected(events, "state")).any():
        source.notes.warn(
            f"{replaced.sum():,} predicted events were dropped, as a person scored the same "
            "behaviour of the same animal in that video."
        )
    return events.loc[~replaced]
