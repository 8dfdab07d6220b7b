"""The states of one object, of which its Stone Soup track shows only some.

A track ends at the last scan in which its object was declared, and has at most `max_history`
states. A `History` holds the states on either side of that too, for as long as they may be needed.
"""
import copy
import datetime
from dataclasses import dataclass, field

from stonesoup.types.state import State
from stonesoup.types.track import Track
from stonesoup.types.update import Update

from ..support.instants import instant

Row = tuple[State, dict]  # a state of a track, and its metadata


@dataclass
class History:
    """One object's states in order: those `trimmed`, those of its `track`, and those `waiting`."""

    track: Track
    #: Cut by `max_history`, but still needed: by a deleter, or to take back a delivery.
    trimmed: list[Row] = field(default_factory=list)
    #: Since it was last declared. They join the track if it is declared again, and leave no gap.
    waiting: list[Row] = field(default_factory=list)
    #: How many waiting states joined the track with its last one.
    rejoined: int = 0

    def copy(self) -> 'History':
        return History(copy.copy(self.track), list(self.trimmed), list(self.waiting),
                       self.rejoined)

    @property
    def state(self) -> State:
        """The latest state, whether or not the track shows it."""
        return self.waiting[-1][0] if self.waiting else self.track.states[-1]

    @property
    def metadata(self) -> dict:
        """The metadata of the latest state."""
        if self.waiting:
            return self.waiting[-1][1]
        return self.track.metadatas[-1] if self.track.metadatas else self.track.init_metadata

    def add(self, state: State, metadata: dict, declared: bool) -> None:
        """Add a scan's state. If it is `declared`, it joins the track after those that wait."""
        states, metadatas = self.track.states, self.track.metadatas
        self.waiting.append((state, metadata))
        if declared or not states:  # a user may hold the track, and cannot use an empty one
            for waiting_state, waiting_metadata in self.waiting:
                states.append(waiting_state)
                metadatas.append(waiting_metadata)
            self.rejoined = len(self.waiting) - 1
            self.waiting = []

    def take_back(self, time: datetime.datetime | None, replaced: bool) -> None:
        """Undo `add` and `trim`, if an earlier delivery of the scan at this time added a state.

        A track is not left empty, unless its state is about to be `replaced`.
        """
        if not self.track.states or instant(self.state.timestamp) != instant(time):
            return
        if self.waiting:
            self.waiting.pop()
            return
        _insert_rows(self.track, 0, self.trimmed)
        self.trimmed = []
        length_before = max(len(self.track.states) - 1 - self.rejoined, 0)
        if replaced or length_before:
            added = _cut_rows(self.track, slice(length_before, None))
            self.waiting = added[:-1]
            self.rejoined = 0

    def trim(self, max_history: int) -> None:
        """Leave only the latest states in the track."""
        self.trimmed += _cut_rows(self.track, slice(-max_history))

    def forget(self, max_history: int, looks_back: bool) -> None:
        """Drop the states that no later scan needs.

        `looks_back` says that a deleter may read the states, as far back as the last update.
        """
        if not looks_back:
            self.trimmed.clear()
            del self.waiting[:-max_history]
        elif any(isinstance(state, Update) for state in self.track.states):
            self.trimmed.clear()
        else:
            updates = [index for index, (state, _) in enumerate(self.trimmed)
                       if isinstance(state, Update)]
            if updates:
                del self.trimmed[:updates[-1]]

    def full_track(self) -> Track:
        """The track as a stock tracker would hold it, with all the states up to the latest."""
        if not self.trimmed and not self.waiting:
            return self.track
        track = copy.copy(self.track)
        _insert_rows(track, len(track.states), self.waiting)
        _insert_rows(track, 0, self.trimmed)
        return track


def _cut_rows(track: Track, span: slice) -> list[Row]:
    rows = list(zip(track.states[span], track.metadatas[span]))
    del track.states[span]
    del track.metadatas[span]
    return rows


def _insert_rows(track: Track, index: int, rows: list[Row]) -> None:
    # `Track.insert` would build every detection, to read its metadata.
    if rows:
        track.states[index:index] = [state for state, _ in rows]
        track.metadatas[index:index] = [metadata for _, metadata in rows]


def copy_track(track: Track) -> Track:
    """A plain track that can be continued without a change to this one."""
    duplicate = Track(id=track.id, init_metadata=dict(track.init_metadata))
    duplicate.states = list(track.states)
    duplicate.metadatas = [dict(metadata) for metadata in track.metadatas]
    return duplicate
