"""Record one tracker's run, revise it, and turn the result into Stone Soup's tracks."""
import datetime
import itertools
from array import array
from collections.abc import Callable, Iterable, Iterator

import numpy as np
from stonesoup.types.state import GaussianState
from stonesoup.types.track import Track

from .batch.beliefs import Beliefs
from .batch.hypotheses import ScanHypothesis
from .filtering.declaration import merged_metadata
from .filtering.history import copy_track
from .filtering.progress import ScanInProgress
from .smoother import within_bounds
from .support.instants import instant
from .tracker import MultisensorTracker
from .trajectory import revision
from .trajectory.estimates import Estimate, estimate_of
from .trajectory.priors import Origin
from .trajectory.recorder import Recorder
from .trajectory.window import ScoreModel, Window
from .types import BernoulliMixtureStatePrediction, BernoulliMixtureStateUpdate

#: Across scans that were left out because the filter held no object. Their misses are not in the
#: score, so no trajectory may cross them.
LOG_SURVIVAL_OF_GAP = -1000.0

#: For tracks that are not reported at the scans: gives the times of output near a scan's time.
OutputGrid = Callable[[datetime.datetime], Iterable[datetime.datetime]]


class RecordedRun:
    """Call `record_scan` after each update of the tracker, from its first.

    The latest scan stays open, since a further delivery of it may arrive. Call `close_scan` when
    the last is over.
    """

    def __init__(self, tracker: MultisensorTracker) -> None:
        self.tracker = tracker
        self.priors = [copy_track(track) for track in tracker._ordered_prior_tracks()]
        self.origins: list[Origin] = []  # of those prior tracks
        self.recorder = Recorder()
        self.report_sensors = array('i')  # of each report of each scan
        self._open_scan: ScanInProgress | None = None
        self._follows_gap = False

    def record_scan(self, follows_gap: bool) -> None:
        """`follows_gap` says that scans before this one were left out, for want of any object."""
        scan = self.tracker._scan
        assert scan is not None
        for report in scan.outcome.reports:
            report.read_sensor()  # before it moves on
        if self._open_scan is None or self._open_scan.time != scan.time:
            self.close_scan()
            self._follows_gap = follows_gap and not scan.is_first
        self._open_scan = scan

    def close_scan(self) -> None:
        scan = self._open_scan
        if scan is None:
            return
        self._open_scan = None
        tracker = self.tracker
        population = tracker._population()
        record = population.complete(
            self.recorder.record_of(scan), tracker.predictor, scan.duration)
        if scan.is_first:
            audibility = np.full(population.num_groups, population.prob_audible)
            beliefs = [prior.pooled() for prior in scan.previous or () if prior.count]
            self.origins = [Origin(belief, existence, audibility) for belief, existence
                            in zip(beliefs, scan.predicted.existence.tolist())]
            if tracker.initiator is not None:
                record = record._replace(
                    num_births=record.num_births + tracker.initiator.initial_objects)
        if self._follows_gap:
            record = record._replace(log_survival=LOG_SURVIVAL_OF_GAP)
            # The first report of events would otherwise count the whole gap as a silence.
            record.exposures[:1] = np.minimum(record.exposures[:1], 0)
        self.recorder.add(scan, record)
        self.report_sensors.extend(report.index for report in scan.outcome.reports)

    def score_model(self, max_unseen_scans: int) -> ScoreModel:
        known = Beliefs.join([origin.belief for origin in self.origins] or [Beliefs.empty()])
        return self.tracker._population().score_model(
            self.tracker.predictor, self.recorder.angles, known, max_unseen_scans)

    def revised_chains(self, effort: revision.Effort, seed: int | None,
                       progress: Callable[[int], object], grid: OutputGrid | None = None,
                       ) -> tuple[Window, list[revision.Chain]]:
        """Revise the run. Returns the whole of it as one window, and the objects in it."""
        records = self.recorder.scans
        hypotheses = self.recorder.hypotheses()
        spacing = revision.detection_spacing(records, hypotheses)
        model = self.score_model(revision.SETTLED_SCANS * spacing)
        chains = revision.revise(records, model, hypotheses, self.origins, effort, seed, progress)
        output_times = []
        if grid is not None:
            output_times = sorted({time for record in records for time in grid(record.time)})
        return Window(records, model, self.origins, output_times), chains

    def revise(self, effort: revision.Effort, seed: int | None, progress: Callable[[int], object],
               grid: OutputGrid | None = None) -> list[Track]:
        """Return the tracks, in the order in which they start.

        `progress` is told how many more scans are done.
        """
        if not self.recorder.scans or (self.tracker.initiator is None and not self.origins):
            return []
        window, chains = self.revised_chains(effort, seed, progress, grid)
        threshold = self.tracker.declaration_threshold
        estimates = [estimate_of(window, chain, threshold) for chain in chains]
        declared = [estimate for estimate in estimates if estimate is not None]
        declared.sort(
            key=lambda estimate: (estimate.outputs.start, estimate.states.means[0].tolist()))
        ids = free_ids(self.priors)
        tracks = []
        for estimate in declared:
            track = self.priors[estimate.prior] if estimate.prior >= 0 else Track(id=next(ids))
            self._append_states(track, estimate, window)
            tracks.append(track)
        return tracks

    def _append_states(self, track: Track, estimate: Estimate, window: Window) -> None:
        if track.states and instant(track.timestamp) == window.records[0].time:
            del track.states[-1], track.metadatas[-1]  # the first scan's state takes its place
        metadata = track.metadatas[-1] if track.metadatas else track.init_metadata
        means, covars = estimate.states.means, estimate.states.covars
        bounds = self.tracker.bounds
        for index, (output, detections) in enumerate(zip(estimate.outputs, estimate.detections)):
            if bounds is not None:
                bounded = within_bounds(bounds, GaussianState(means[index], covars[index]))
                means[index], covars[index] = np.ravel(bounded.mean), bounded.covar
            stamp = window.outputs.stamps[output]
            if detections:
                track.states.append(estimate.states.state(
                    index, BernoulliMixtureStateUpdate, timestamp=stamp,
                    hypothesis=ScanHypothesis.of(detections, lambda: None)))
            else:
                track.states.append(estimate.states.state(
                    index, BernoulliMixtureStatePrediction, timestamp=stamp,
                    transition_model=self.tracker.predictor.transition_model))
            track.states[-1]._moments = means[index], covars[index]
            metadata = merged_metadata(metadata, detections)
            track.metadatas.append(metadata)


def free_ids(reserved: Iterable[Track]) -> Iterator[str]:
    """The whole numbers from 1, but for the ids of these tracks."""
    in_use = {str(track.id) for track in reserved}
    return (str(number) for number in itertools.count(1) if str(number) not in in_use)
