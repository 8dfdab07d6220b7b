"""Put ghosts right: tracks that follow one object on some sensors, and another on the rest."""
import datetime
from collections.abc import Sequence

import numpy as np
from stonesoup.base import Base

from . import _checks
from ._property import Property
from .batch import rivals, swaps
from .batch.beliefs import Beliefs
from .batch.challenges import Challenge, Rival
from .batch.choices import Choices, choices_by_time
from .batch.explanation import succeed
from .batch.hits import Hits, reports_of, taken_by
from .batch.misfits import Misfits
from .batch.motion import Mover, is_continuous
from .batch.report import Report
from .batch.swaps import Trials  # pickles of version 1 look for it here
from .batch.watch import MOST_SCANS, Watch
from .core.jit import Array
from .hypothesiser import MixtureHypothesiser
from .predictor import MixturePredictor

CERTAIN = 5.0  # log odds of existence: only such objects are worth a trial of a swap
CLOSE = 4.0  # only a rival that is less than this far behind outlasts MOST_SCANS
SERIOUS = 6.0  # the same, for one that widens the tracks that it would replace
GATE = MixtureHypothesiser(max_nonlinearity=None)._gate


class GhostResolver(Base):
    """Filters rival explanations beside the tracks, and adopts one that comes to fit better.

    A ghost sits where the measurements of different objects cross. It cannot leave alone, since
    other tracks hold the detections that it needs. So rivals replace several tracks at once, and
    are scored only on the scans after the one that they were found in. They come from two sources:

    - While a track is new, or is missed too often, or fits its detections badly, the detections
      of all the tracks about it are explained afresh. This works for any sensors.
    - When one group of sensors cannot tell two objects apart, their tracks may part with that
      group's detections swapped, long before they fit badly. So the swapped pairing is tried from
      then on. This needs sensors in two or more groups.

    While a rival is close behind, the tracks' covariances include the chance that it is right.
    A track that is put right keeps its id, and its earlier states stay as they were.
    """

    threshold: float = Property(
        default=2.0, doc='Log likelihood ratio above which a rival is adopted.')
    rejection: float = Property(
        default=15.0, doc='A trial ends when its log likelihood ratio is this far below zero.')
    max_trials: int = Property(
        default=4, doc='Most trials kept for one pair and group, or for one set of tracks.')

    def __init__(self, *args: object, **kwargs: object) -> None:
        super().__init__(*args, **kwargs)
        _checks.non_negative('threshold', self.threshold)
        _checks.positive('rejection', self.rejection)
        _checks.whole('max_trials', self.max_trials)

    def resolve(self, beliefs: Beliefs, hits: list[Hits], trials: Watch | None,
                predictor: MixturePredictor) -> tuple[Beliefs, Watch | None]:
        """The beliefs after a scan, and the trials to pass in with the next.

        The `hits` of the tracks that a rival replaces are corrected in place.
        """
        watch, time = trials or Watch(), beliefs.timestamp
        if beliefs.are_particles or time is None or not (beliefs.log_odds > 0).any():
            return beliefs, None
        going, misfits, swap_trials = [], watch.misfits, watch.swaps
        for challenge in watch.challenges:
            beliefs, challenge, replaced = self._judge(challenge, beliefs, hits, time, predictor)
            if replaced:
                misfits = misfits.renewed(replaced)
                swap_trials = swap_trials and swap_trials.without(replaced)
            going += [challenge] if challenge.rivals else []
        tracks, recent = beliefs.select(beliefs.log_odds > 0), watch.recent_with(hits)
        reports = reports_of(hits)
        taken = choices_by_time(reports, taken_by(tracks.labels, reports, hits))
        misfits = misfits.after(hits, taken, tracks)
        swapped, swap_trials = self._try_swaps(tracks, reports, taken, swap_trials, predictor)
        for rival in swapped:
            going = self._enter(rival, rivals.neighbours(tracks, rival.ousted[0], hits).labels,
                                tracks, going)
        if misfits.due():
            # A model that has no state between scans cannot go back to an earlier one.
            window = [own for own, _ in recent] if is_continuous(predictor, time) else hits
            going, misfits = self._challenge(tracks, misfits, going, window, time, predictor)
        return beliefs, Watch(swap_trials, misfits, going, recent)

    def _with_doubts(self, beliefs: Beliefs, watch: Watch | None) -> Beliefs:
        """The beliefs to report: in their places, but each as wide as its worst rival makes it."""
        challenges = watch.challenges if isinstance(watch, Watch) else ()  # not an override's own
        serious = [rival for challenge in challenges for rival in challenge.rivals
                   if rival.age and rival.score > -SERIOUS]
        if not serious:
            return beliefs
        size = beliefs.means.shape[1]
        doubts = np.zeros((beliefs.count, size, size))
        for rival in serious:
            own = np.isin(beliefs.labels, rival.ousted)
            new, old = rival.doubts(beliefs.select(own)), doubts[own]
            worse = new.trace(0, 1, 2) > old.trace(0, 1, 2)
            doubts[own] = np.where(worse[:, None, None], new, old)
        return beliefs._replace(covars=beliefs.covars + doubts.repeat(beliefs.sizes, axis=0))

    def _judge(self, challenge: Challenge, beliefs: Beliefs, hits: list[Hits],
               time: datetime.datetime,
               predictor: MixturePredictor) -> tuple[Beliefs, Challenge, list[int]]:
        """Score the rivals, and adopt the best if it has won. Also returns whom that replaced."""
        labels, replaced = challenge.tracks.labels, []
        found, accounts = challenge.advance(
            np.setdiff1d(beliefs.labels[beliefs.log_odds > 0], labels), hits, time, GATE,
            Mover.for_scan(predictor, time - (challenge.tracks.timestamp or time)))
        best = int(np.argmax([rival.score for rival in found]))
        winner, before = found[best], beliefs
        if winner.score > self.threshold and 0 < winner.objects.count <= (
                beliefs.having(winner.ousted).count):
            replaced = beliefs.having(winner.ousted).labels.tolist()
            beliefs, hits[:] = succeed(beliefs, hits, np.array(replaced), accounts[best])
            # The tracks as they were go on as a rival, since the next scans may yet favour them.
            found[best] = Rival(winner.ousted[:0], Beliefs.empty(time))
            found = [rival.against(winner, before) for rival in found]
        going = [rival for rival in found if rival.differs_from(beliefs) and rival.score > (
            -self.rejection if rival.age < MOST_SCANS else -min(self.rejection, CLOSE))]
        return beliefs, Challenge(beliefs.having(labels), going), replaced

    def _challenge(self, tracks: Beliefs, misfits: Misfits, going: list[Challenge],
                   window: Sequence[Hits], time: datetime.datetime,
                   predictor: MixturePredictor) -> tuple[list[Challenge], Misfits]:
        """Seek a rival for each suspect."""
        while due := misfits.due():
            near, new = rivals.neighbours(tracks, due[0], window), None
            if near.count > 1 or not misfits.is_new(due[0]):  # the initiator has just searched
                new = rivals.propose(near, due[0], misfits.trust(near.labels),
                                     tracks.without(near.labels).labels, window, time, predictor)
            misfits = misfits.searched(near.labels, in_vain=new is None)
            if new is not None:
                going = self._enter(new, near.labels, tracks, going)
        return going, misfits

    def _enter(self, new: Rival, near: Array, tracks: Beliefs,
               going: list[Challenge]) -> list[Challenge]:
        """Add a rival among the tracks `near` it, and join the challenges that share any."""
        labels, old, apart = [near, new.ousted], list[Rival](), []
        for own in going:
            if np.isin(own.tracks.labels, labels[0]).any() or own.tracks.having(new.ousted).count:
                labels.append(own.tracks.labels)
                old += own.rivals
            else:
                apart.append(own)
        old.sort(key=lambda rival: -rival.score)
        # Found again, a rival keeps what it has learnt, and is forgiven its bad scans.
        if same := [rival for rival in old if new.repeats(rival)]:
            new = same[0]._replace(score=max(same[0].score, new.score))
            old = [rival for rival in old if not any(rival is own for own in same)]
        return [*apart, Challenge(tracks.having(np.concatenate(labels)),
                                  [*old[:self.max_trials - 1], new])]

    def _try_swaps(self, tracks: Beliefs, reports: Sequence[Report], taken: Sequence[Choices],
                   trials: Trials | None,
                   predictor: MixturePredictor) -> tuple[list[Rival], Trials | None]:
        certain, found = tracks.select(tracks.log_odds > CERTAIN), list[Rival]()
        if certain.count < 2:
            return [], None
        if len({report.group for report in reports if report.count}) < 2:
            return [], trials
        if certain is not tracks:
            taken = [own._replace(values=own.values.compress(tracks.log_odds > CERTAIN, 1))
                     for own in taken]
        if trials is not None:
            trials = swaps.advance(trials, certain, taken, predictor)
            found, trials = swaps.promote(trials.take(trials.scores > -self.rejection), certain)
            trials = trials if len(trials.scores) else None
        return found, swaps.start(trials, certain, taken, self.max_trials)
