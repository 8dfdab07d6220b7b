"""Which rows of the tracks file are located, and the warning about those that have two places.

A row is *located* if its detections fix its position. One with a known range may still have *two
places* that fit alike, such as a source and its mirror image in a flat array.
"""
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from datetime import datetime

import numpy as np
from stonesoup.base import Property
from stonesoup.types.track import Track

from ..core.jit import Array
from ..feeder.located import LocatedTrackFeeder
from ..feeder.two_places import Plausibility, PlausibilityTest, plausibility_test_of
from ..learning.ambiguity import heights
from ..sensor import SensorProfile, TDOASensor
from ..tracker import MultisensorTracker
from ..writer import TWO_PLACES

#: Of the rows that have a range. A track's first few may lack the receiver that settles it.
MIN_SHARE_TO_WARN = 0.05

TrackScan = tuple[datetime, set[Track]]


@dataclass
class TrackerScans:
    """Scans of tracks, with what a `LocatedTrackFeeder` asks of their tracker."""

    scans: Iterable[TrackScan]
    sensors: Sequence[SensorProfile | TDOASensor]
    tracker: MultisensorTracker

    def __iter__(self) -> Iterator[TrackScan]:
        return iter(self.scans)


class SidedLocatedFeeder(LocatedTrackFeeder):
    """Of two places, it also prefers the one on the side of the receivers that sources keep to."""

    side: float = Property(default=0.0, doc='1 for above, -1 for below, or 0 for either.')

    def _plausibility_test(self) -> PlausibilityTest | None:
        tracker_test = plausibility_test_of(self.reader)
        if tracker_test is None or not self.side:
            return tracker_test

        def plausibility(state: Array, receivers: Array) -> Plausibility:
            (height,) = heights(receivers[None], state[None, ::2])
            if self.side * height < 0:
                return min(tracker_test(state, receivers), Plausibility.UNUSUAL)
            return tracker_test(state, receivers)

        return plausibility


@dataclass
class RowCount:
    """How many of one track's rows are located, and how many have two places."""

    num_located: int = 0
    num_with_two_places: int = 0
    last_two_places: Array | None = None

    def add(self, metadata: dict) -> None:
        if metadata['located']:
            self.num_located += 1
        elif TWO_PLACES in metadata:
            self.num_with_two_places += 1
            self.last_two_places = metadata[TWO_PLACES]

    @classmethod
    def of(cls, track: Track) -> 'RowCount':
        count = cls()
        for metadata in track.metadatas:
            count.add(metadata)
        return count


def two_places_warnings(counts: dict[str, RowCount]) -> list[str]:
    """Return one warning, with the worst track as its example, or none."""
    num_ambiguous = sum(count.num_with_two_places for count in counts.values())
    num_rows = num_ambiguous + sum(count.num_located for count in counts.values())
    if num_ambiguous <= MIN_SHARE_TO_WARN * num_rows:
        return []
    worst = max(counts, key=lambda name: counts[name].num_with_two_places)
    places = np.asarray(counts[worst].last_two_places).round(2) + 0.0  # adding 0 turns -0 into 0
    first, second = (', '.join(f'{value:.7g}' for value in place) for place in places)
    return [f'two places fit {num_ambiguous:,} of {num_rows:,} rows, as with three receivers or '
            f'the mirror image in a flat array: track {worst} is at ({first}) or at ({second}). '
            'Those rows have located = 0. To settle it, give a birth_region or bounds that leave '
            "one out, or add a receiver, off the others' plane if they have one."]
