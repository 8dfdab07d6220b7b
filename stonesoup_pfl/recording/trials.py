"""Runs of a tracker over a sample of a recording, from which to learn or to diagnose."""
import datetime
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from stonesoup.types.state import State

from ..batch.measurements import Measurements
from ..batch.scan import Scan
from ..core.jit import Array
from ..fit.sample import Note, Sample
from ..monitor import FitMonitor
from ..reader import TDOAReader
from ..sensor import SensorProfile
from . import assembly
from .settings import Settings

WINDOWS, SHORTEST = 4, 15  # stretches of a long file, at most; and the scans of one, at least
OUTSIDE = 0.25  # of a side of the birth region
MOST_ECHOES = 0.25  # share of the states. With more outside, objects do go there
PING_COST = 30  # of a ping with the empty scans about it, over that of one pair's scan


class Budget(NamedTuple):
    """Which of a file a trial takes."""

    size: int  # in scans of one pair
    busiest: bool = False  # the stretch with the most rows, in place of several that are spread


class Trial(NamedTuple):
    settings: Settings
    reader: TDOAReader
    sensors: list[SensorProfile]
    sample: Sample
    num_scans: int  # that the sample spans

    @property
    def support(self) -> float:
        """How many of the tracks' measured numbers were not needed to place them."""
        rows = np.bincount(self.sample.rows.nodes)
        return float((rows - self.reader.num_axes).clip(0).sum())


def _windows(reader: TDOAReader, budget: Budget) -> list[tuple[int, int]]:
    """The first and last scan of each."""
    scans, size = reader._rows.scans, budget.size // (PING_COST if reader.has_pings else 1)
    length = max(size // WINDOWS,
                 int(scans.searchsorted(np.unique(scans)[:SHORTEST][-1], 'right')))
    count = max(round(size / length), 2)
    if len(scans) <= 1.2 * count * length:
        return [(0, reader.num_scans - 1)]
    starts = np.linspace(0, len(scans) - length, count).astype(int)
    if budget.busiest:
        rows = reader._rows.starts
        starts = ((rows[length:] - rows[:-length])
                  / (scans[length - 1:] - scans[:len(scans) + 1 - length] + 1)).argmax()[None]
    return [(int(scans[start]), int(scans[start + length - 1])) for start in starts]


def _flipped(part: Measurements) -> Measurements:
    return replace(part, values=-part.values[:, ::-1], learnt_clutter=(
        None if part.learnt_clutter is None else part.learnt_clutter[::-1]))


def is_outside(state: State, region: Array) -> bool:
    """Whether it is surely, and far, from where objects appear."""
    place = np.array(state.mean, float)[::2, 0]
    return bool((np.abs(place - place.clip(*region.T)) > np.maximum(
        3 * np.sqrt(np.abs(state.covar.diagonal()[::2])), OUTSIDE * np.ptp(region, axis=1))).any())


def stays_outside(states: Sequence[State], region: Array) -> bool:
    """Its first states are drawn toward the region, so not all need be far from it."""
    places = np.array([np.ravel(state.mean)[::2] for state in states], float)
    return bool((places != places.clip(*region.T)).any(axis=1).all()) and (
        2 * sum(is_outside(state, region) for state in states) > len(states))


def _without_echoes(notes: list[Note], settings: Settings) -> list[Note]:
    """A track's leap to an echo would be learnt as its object's motion."""
    kept = [note._replace(tracks=[(name, state) for name, state in note.tracks
                                  if not is_outside(state, settings['birth_region'])])
            for note in notes]
    before, after = (sum(len(note.tracks) for note in own) for own in (notes, kept))
    return kept if after > (1 - MOST_ECHOES) * before else notes


def run(recording: assembly.Recording, settings: Settings, budget: Budget,
        flip: bool = False) -> Trial:
    """With `flip`, the delays have their signs changed."""
    reader = recording.reader(settings)
    scans: Iterator[tuple[datetime.datetime, Scan]] = iter(assembly.feeders(reader, settings)[0])
    notes: list[Note] = []
    windows = _windows(reader, budget)
    with warnings.catch_warnings():
        warnings.simplefilter('ignore')  # they are about settings that the user will never see
        for number, (first, last) in enumerate(windows):
            tracker = assembly.tracker_for(reader, None, settings, 1)
            monitor = FitMonitor(tracker, None)
            start, end = reader._rows.stamp(first), reader._rows.stamp(last)
            for time, scan in scans:
                if time >= start:
                    tracker.update_tracker(
                        time, Scan([*map(_flipped, scan.parts or ())]) if flip else scan)
                    monitor.note(time)
                if time >= end:
                    break
                if not tracker.num_potential_objects:
                    reader.skip_silence()
            offset = notes[-1].number + 3 if notes else 0
            notes += [note._replace(
                number=note.number + offset,
                tracks=[((number, name), state) for name, state in note.tracks])
                for note in monitor._notes]
    if settings.get('drop_outside'):
        notes = _without_echoes(notes, settings)
    return Trial(settings, reader, list(tracker.sensors), Sample(notes, len(tracker.sensors)),
                 sum(last + 1 - first for first, last in windows))
