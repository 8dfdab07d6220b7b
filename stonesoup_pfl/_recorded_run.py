"""One tracker's run as the score needs it, and the tracks that its revision gives."""
import datetime
import itertools
from array import array
from collections.abc import Callable, Iterable, Iterator

import numpy as np
from stonesoup.types.state import GaussianState
from stonesoup.types.track import Track

from .batch.beliefs import Beliefs
from .batch.hypotheses import ScanHypothesis
from .filtering.declaration import copy_of, merged_metadata
from .filtering.progress import ScanInProgress
from .smoother import within_bounds
from .support.instants import instant
from .tracker import MultisensorTracker
from .trajectory import revision
from .trajectory.births import Origin
from .trajectory.estimates import Estimate, estimate
from .trajectory.recording import Recorder
from .trajectory.window import Model, Window
from .types import BernoulliMixtureStatePrediction, BernoulliMixtureStateUpdate

#: Across scans that were left out because the filter held no object. Their misses are not in the
#: score, so no trajectory may cross them.
LOG_SURVIVAL_OF_GAP = -1000.0

#: From a scan's time: the times near it at which tracks are reported, if not at the scans.
OutputGrid = Callable[[datetime.datetime], Iterable[datetime.datetime]]


class RecordedRun:
    """Call `note` after each update of the tracker, from its first."""

    def __init__(self, tracker: MultisensorTracker) -> None:
        self.tracker = tracker
        self.priors = [copy_of(track) for track in tracker._ordered_prior_tracks()]
        self.recorder, self.origins = Recorder(), list[Origin]()
        self.report_sensors = array('i')  # of each report of each scan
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
        tracker, population = self.tracker, self.tracker._population()
        record = population.timed(self.recorder.record_of(scan), tracker.predictor, scan.duration)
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
            record.reports[:1, 1] = np.minimum(record.reports[:1, 1], 0)  # nor is their exposure
        self.recorder.add(scan, record)
        self.report_sensors.extend(report.index for report in scan.outcome.reports)

    def model(self, pace: int) -> Model:
        known = Beliefs.join([origin.belief for origin in self.origins] or [Beliefs.empty()])
        return self.tracker._population().model(
            self.tracker.predictor, self.recorder.angles, known, revision.SETTLED_SCANS * pace)

    def revised_chains(self, effort: revision.Effort, seed: int | None,
                       progress: Callable[[int], object], grid: OutputGrid | None = None,
                       ) -> tuple[Window, list[revision.Chain]]:
        """The whole run as one window, and the objects in it."""
        records, hypotheses = self.recorder.scans, self.recorder.hypotheses()
        model = self.model(revision.pace_of(records, hypotheses))
        chains = revision.revise(records, model, hypotheses, self.origins, effort, seed, progress)
        times = {time for record in records for time in grid(record.time)} if grid else ()
        return Window(records, model, self.origins, sorted(times)), chains

    def revise(self, effort: revision.Effort, seed: int | None, progress: Callable[[int], object],
               grid: OutputGrid | None = None) -> list[Track]:
        """The tracks, in order of their first scan. `progress` hears how many more are done."""
        if not self.recorder.scans or (self.tracker.initiator is None and not self.origins):
            return []
        window, chains = self.revised_chains(effort, seed, progress, grid)
        threshold = self.tracker.declaration_threshold
        estimates = [estimate(window, chain, threshold) for chain in chains]
        found = sorted(filter(None, estimates),
                       key=lambda one: (one.outputs.start, one.states.means[0].tolist()))
        ids = free_ids(self.priors)
        return [self._extended(self.priors[one.prior] if one.prior >= 0 else Track(id=next(ids)),
                               one, window) for one in found]

    def _extended(self, track: Track, found: Estimate, window: Window) -> Track:
        if track.states and instant(track.timestamp) == window.records[0].time:
            del track.states[-1], track.metadatas[-1]  # the first scan's state takes its place
        metadata = track.metadatas[-1] if track.metadatas else track.init_metadata
        states, bounds = found.states, self.tracker.bounds
        for index, (output, taken) in enumerate(zip(found.outputs, found.taken)):
            if bounds is not None:
                uncut = GaussianState(states.means[index], states.covars[index])
                cut = within_bounds(bounds, uncut)
                states.means[index], states.covars[index] = np.ravel(cut.mean), cut.covar
            stamp = window.outputs.stamps[output]
            if taken:
                track.states.append(states.state(
                    index, BernoulliMixtureStateUpdate, timestamp=stamp,
                    hypothesis=ScanHypothesis.of(taken, lambda: None)))
            else:
                track.states.append(states.state(
                    index, BernoulliMixtureStatePrediction, timestamp=stamp,
                    transition_model=self.tracker.predictor.transition_model))
            track.states[-1]._moments = states.means[index], states.covars[index]
            metadata = merged_metadata(metadata, taken)
            track.metadatas.append(metadata)
        return track


def free_ids(reserved: Iterable[Track]) -> Iterator[str]:
    """The whole numbers from 1, but for the ids of these tracks."""
    taken = {str(track.id) for track in reserved}
    return (str(number) for number in itertools.count(1) if str(number) not in taken)
