"""One tracker's run as the score needs it, and the tracks that its revision gives."""
import itertools
import math
from collections.abc import Callable, Iterable, Iterator

import numpy as np
from stonesoup.types.state import GaussianState
from stonesoup.types.track import Track

from ._times import instant
from .batch.beliefs import Beliefs
from .batch.calling import inherits
from .batch.declaration import copy_of, merged_metadata
from .batch.hypotheses import ScanHypothesis
from .batch.progress import ScanInProgress
from .batch.routing import group_numbers
from .batch.tiles import Tiler
from .predictor import MixturePredictor
from .smoother import within_bounds
from .tracker import MultisensorTracker
from .trajectory import revision
from .trajectory.births import BirthPrior, Origin
from .trajectory.estimates import Estimate, estimate
from .trajectory.recording import Recorder
from .trajectory.window import Model, Window
from .types import BernoulliMixtureStatePrediction, BernoulliMixtureStateUpdate, MixtureState

#: Across scans that were left out because the filter held no object. Their misses are not in the
#: score, so no trajectory may cross them.
LOG_SURVIVAL_OF_GAP = -1000.0


class RecordedRun:
    """Call `note` after each update of the tracker, from its first."""

    def __init__(self, tracker: MultisensorTracker) -> None:
        self.tracker = tracker
        self.priors = [copy_of(track) for track in tracker._ordered_prior_tracks()]
        self.recorder, self.origins = Recorder(), list[Origin]()
        self._open: ScanInProgress | None = None  # which a further part may yet replace
        self._follows_gap = False

    def note(self, follows_gap: bool) -> None:
        scan = self.tracker._scan
        assert scan is not None
        for report in scan.outcome.reports:
            report.read_sensor()  # before it moves on
        if self._open is None or self._open.time != scan.time:
            self.close_scan()
            self._follows_gap = follows_gap and not scan.is_first
        self._open = scan

    def close_scan(self) -> None:
        scan, self._open = self._open, None
        if scan is None:
            return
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
        log_survival = tracker.predictor._log_survival(scan.duration)
        if self._follows_gap:
            log_survival = LOG_SURVIVAL_OF_GAP
        self.recorder.add(scan, log_survival, num_births, memory)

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

    def revise(self, effort: revision.Effort, seed: int | None,
               progress: Callable[[int], object]) -> list[Track]:
        """The tracks, in order of their first scan. `progress` hears how many more are done."""
        records, hypotheses = self.recorder.scans, self.recorder.hypotheses()
        if not records or (self.tracker.initiator is None and not self.origins):
            return []
        model = self.model(revision.pace_of(records, hypotheses))
        chains = revision.revise(records, model, hypotheses, self.origins, effort, seed, progress)
        window = Window(records, model, self.origins)
        threshold = self.tracker.declaration_threshold
        estimates = [estimate(window, chain, threshold) for chain in chains]
        found = sorted(filter(None, estimates),
                       key=lambda one: (one.scans.start, one.states.means[0].tolist()))
        ids = free_ids(self.priors)
        return [self._extended(self.priors[one.prior] if one.prior >= 0 else Track(id=next(ids)),
                               one, window) for one in found]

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


def free_ids(reserved: Iterable[Track]) -> Iterator[str]:
    """The whole numbers from 1, but for the ids of these tracks."""
    taken = {str(track.id) for track in reserved}
    return (str(number) for number in itertools.count(1) if str(number) not in taken)
