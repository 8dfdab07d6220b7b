"""Track a finished recording, with hindsight."""
import datetime
import math
from collections.abc import Iterable, Iterator, Sized

import numpy as np
from stonesoup.reader.base import DetectionReader
from stonesoup.tracker.base import Tracker
from stonesoup.types.detection import Detection
from stonesoup.types.state import GaussianState
from stonesoup.types.track import Track
from tqdm import tqdm

from . import _checks
from ._property import Property
from ._times import instant
from .batch.beliefs import Beliefs
from .batch.calling import inherits
from .batch.declaration import copy_of, merged_metadata
from .batch.hypotheses import ScanHypothesis
from .batch.progress import ScanInProgress
from .batch.routing import group_numbers
from .batch.tiles import Tiler
from .core import numba_events
from .predictor import MixturePredictor
from .smoother import within_bounds
from .tracker import MultisensorTracker
from .trajectory import revision
from .trajectory.births import BirthPrior, Origin
from .trajectory.errors import ModelFailure
from .trajectory.estimates import Estimate, estimate
from .trajectory.recording import Recorder
from .trajectory.window import Model, Window
from .types import BernoulliMixtureStatePrediction, BernoulliMixtureStateUpdate, MixtureState

Scans = Iterable[tuple[datetime.datetime, Iterable[Detection]]]

USUAL_EFFORT = revision.Effort(num_rebuilds=12, num_birth_searches=12, num_samples=20)


class OfflineTracker(Tracker):
    """Tracks a whole recording at once, under the model of a :class:`MultisensorTracker`.

    It runs that tracker, and then revises who made which detection wherever that raises the
    probability of the whole recording. So tracks reach back to their objects' births, fragments
    are joined, and ghosts are put right. Each state is smoothed, and its covariance includes the
    doubt about the associations.

    Iterating over it reads the whole detector first. It then yields each scan's time and tracks,
    as any tracker does, with each track grown up to that scan.
    """

    tracker: MultisensorTracker = Property(doc='Gives the model. It does not change.')
    detector: DetectionReader | None = Property(
        default=None, doc="Any iterable of (time, detections). By default, the tracker's own.")
    effort: float = Property(
        default=1.0,
        doc='A factor on the work of seeking ghosts and missed objects, and of weighing doubts. '
            'At 0, tracks are only extended, joined, reassigned and smoothed.')
    seed: int | None = Property(default=0, doc='Seed of the search.')
    progress: bool = Property(default=False, doc='Show a progress bar.')

    def __init__(self, *args: object, **kwargs: object) -> None:
        super().__init__(*args, **kwargs)
        _checks.kind('tracker', self.tracker, MultisensorTracker, 'a MultisensorTracker')
        _checks.non_negative('effort', self.effort)
        _checks.seed(self.seed)
        self._declared: set[Track] = set()
        self._stamps: list[datetime.datetime] = []
        self._position = 0
        #: By the number of a scan: the tracks that start in it, each with its whole self.
        self._starting: dict[int, list[tuple[Track, Track]]] | None = None
        self._growing: list[tuple[Track, Track]] = []

    def track(self, scans: Scans) -> list[Track]:
        """The tracks of these scans, in order of their first."""
        return [track for _, track in self._run(scans)[1]]

    def _run(self, scans: Scans) -> tuple[list[datetime.datetime], list[tuple[range, Track]]]:
        """The time of each scan, and each track with its scans."""
        count = len(scans) if isinstance(scans, Sized) else None
        with tqdm(desc='filtering', total=count, unit='scan', disable=not self.progress) as bar, \
                numba_events.listening('numba:compile', _CompileNotice(bar)):
            filtered = _Filtered(self.tracker, scans, bar)
            records = filtered.recorder.scans
            bar.set_description('revising')
            bar.reset(len(records))
            try:
                tracks = self._revise(filtered, bar)
            except ModelFailure as failure:  # along a track, so the error is the user's to see
                raise failure.__cause__ or failure from None
        return [record.stamp for record in records], tracks

    def _revise(self, filtered: '_Filtered', bar: tqdm) -> list[tuple[range, Track]]:
        records, hypotheses = filtered.recorder.scans, filtered.recorder.hypotheses()
        if not records or (self.tracker.initiator is None and not filtered.origins):
            return []
        model = filtered.model(revision.pace_of(records, hypotheses))
        effort = revision.Effort(*(math.ceil(self.effort * count) for count in USUAL_EFFORT))
        chains = revision.revise(
            records, model, hypotheses, filtered.origins, effort, self.seed, bar.update)
        window = Window(records, model, filtered.origins)
        threshold = self.tracker.declaration_threshold
        estimates = [estimate(window, chain, threshold) for chain in chains]
        found = sorted(filter(None, estimates),
                       key=lambda one: (one.scans.start, one.states.means[0].tolist()))
        reserved, tracks, number = {str(track.id) for track in filtered.priors}, [], 0
        for one in found:
            if one.prior >= 0:
                track = filtered.priors[one.prior]
            else:
                number += 1
                while str(number) in reserved:
                    number += 1
                track = Track(id=str(number))
            tracks.append((one.scans, self._extended(track, one, window)))
        return tracks

    def _extended(self, track: Track, found: Estimate, window: Window) -> Track:
        if track.states and instant(track.timestamp) == window.records[0].time:
            del track.states[-1], track.metadatas[-1]  # the first scan's state takes its place
        metadata = track.metadatas[-1] if track.metadatas else track.init_metadata
        states, bounds = found.states, self.tracker.bounds
        for index, (scan, taken) in enumerate(zip(found.scans, found.taken)):
            if bounds is not None:
                uncut = GaussianState(states.means[index], states.covars[index])
                cut = within_bounds(bounds, uncut)
                states.means[index], states.covars[index] = np.ravel(cut.mean), cut.covar
            stamp = window.records[scan].stamp
            if taken:
                track.states.append(states.state(
                    index, BernoulliMixtureStateUpdate, timestamp=stamp,
                    hypothesis=ScanHypothesis.of(taken, lambda: None)))
            else:
                track.states.append(states.state(
                    index, BernoulliMixtureStatePrediction, timestamp=stamp,
                    transition_model=self.tracker.predictor.transition_model))
            metadata = merged_metadata(metadata, taken)
            track.metadatas.append(metadata)
        return track

    @property
    def tracks(self) -> set[Track]:
        """The tracks of the last scan that was yielded."""
        return self._declared

    def __next__(self) -> tuple[datetime.datetime, set[Track]]:
        if self._starting is None:
            self._starting = self._read_detector()
        if self._position == len(self._stamps):
            raise StopIteration
        self._growing = [(part, whole) for part, whole in self._growing if len(part) < len(whole)]
        self._growing += self._starting.pop(self._position, [])
        for part, whole in self._growing:
            part.metadatas.append(whole.metadatas[len(part)])
            part.states.append(whole.states[len(part)])
        self._declared, self._position = {part for part, _ in self._growing}, self._position + 1
        return self._stamps[self._position - 1], self._declared

    def _read_detector(self) -> dict[int, list[tuple[Track, Track]]]:
        detector = self.tracker.detector if self.detector is None else self.detector
        if detector is None:
            raise ValueError('there is no detector to iterate over: set one, or call track')
        self._stamps, tracks = self._run(detector)
        starting: dict[int, list[tuple[Track, Track]]] = {}
        for scans, whole in tracks:
            part = copy_of(whole)
            del part.states[-len(scans):], part.metadatas[-len(scans):]
            starting.setdefault(scans.start, []).append((part, whole))
        return starting

    def __setattr__(self, name: str, value: object) -> None:
        super().__setattr__(name, value)
        if name == 'detector':
            self._starting, self._position, self._growing = None, 0, []


def track_offline(tracker: MultisensorTracker, scans: Scans, *, effort: float = 1.0,
                  seed: int | None = 0, progress: bool = False) -> list[Track]:
    """The tracks of a whole recording, under the tracker's model. The tracker does not change.

    A track has a state at the time of each scan that it lives in, from its estimated birth to its
    end. `scans` are pairs of a time and its detections. :class:`OfflineTracker` explains the rest.
    """
    return OfflineTracker(tracker, effort=effort, seed=seed, progress=progress).track(scans)


class _CompileNotice:
    """Says on a progress bar why it stands still."""

    def __init__(self, bar: tqdm) -> None:
        self.bar, self.depth, self.count = bar, 0, 0

    def on_start(self, function: object) -> None:
        self.depth, self.count = self.depth + 1, self.count + 1
        self.bar.set_postfix_str(f'compiling function {self.count}, on first use only')

    def on_end(self, function: object) -> None:
        self.depth -= 1
        if self.depth == 0:
            self.bar.set_postfix_str('')


class _Filtered:
    """The run of a copy of a tracker over all the scans, and its model as the score needs it."""

    def __init__(self, original: MultisensorTracker, scans: Scans, bar: tqdm) -> None:
        kind = type(original)
        properties = {name: getattr(original, name) for name in kind.properties}
        self.tracker = tracker = kind(**properties | {'detector': None, 'max_history': 1})
        tracker._adopt_prior_tracks()
        self.priors = [copy_of(history.track) for history in tracker._register.histories.values()]
        self.recorder, self.origins = Recorder(), list[Origin]()
        for scan in self._whole_scans(scans, bar):
            self._record(scan)

    def _whole_scans(self, scans: Scans, bar: tqdm) -> Iterator[ScanInProgress]:
        tracker = self.tracker
        for time, detections in scans:
            bar.update()
            if time is None and not detections:  # what a stock reader yields for an empty file
                continue
            last = tracker._scan
            tracker.update_tracker(time, detections)
            assert tracker._scan is not None
            for report in tracker._scan.outcome.reports:
                report.read_sensor()
            if last is not None and last.time != instant(time):
                yield last
        if tracker._scan is not None:
            yield tracker._scan

    def _record(self, scan: ScanInProgress) -> None:
        tracker, num_births, memory = self.tracker, 0.0, 0.0
        if tracker.initiator is not None:
            num_births = tracker.initiator.birth_rate
            if scan.is_first:
                num_births += tracker.initiator.initial_objects
        if tracker.detectability is not None:
            memory = tracker.detectability._memory(scan.duration)
        if scan.is_first:
            audibility = np.full(self._num_groups, self._prob_audible)
            beliefs = [prior.pooled() for prior in scan.previous or () if prior.count]
            self.origins = [Origin(belief, existence, audibility) for belief, existence
                            in zip(beliefs, scan.predicted.existence.tolist())]
        self.recorder.add(scan, tracker.predictor._log_survival(scan.duration), num_births, memory)

    @property
    def _num_groups(self) -> int:
        return max(group_numbers(self.tracker.sensors)) + 1

    @property
    def _prob_audible(self) -> float:
        detectability = self.tracker.detectability
        return 1.0 if detectability is None else detectability.prob_audible

    def model(self, pace: int) -> Model:
        tracker, log_stay_silent = self.tracker, -math.inf
        if tracker.detectability is not None and tracker.detectability.prob_on < 1:
            log_stay_silent = math.log1p(-tracker.detectability.prob_on)
        if tracker.initiator is not None:
            tiler = tracker.initiator._tiler()
        else:  # nothing is born, so the density gives only the scale of each axis
            known = Beliefs.join([origin.belief for origin in self.origins])
            whole = known._replace(offsets=np.array([0, known.count]),
                                   weights=known.weights / known.count)
            tiler = Tiler(whole.state(0, MixtureState), 'tiles', known.count, 0)
        return Model(
            tracker.predictor, inherits(tracker.predictor, MixturePredictor, 'predict'),
            BirthPrior(tiler), self.recorder.angles, self._num_groups, self._prob_audible,
            log_stay_silent, revision.SETTLED_SCANS * pace)
