"""The multisensor tracker."""
import datetime
import warnings
from collections.abc import Collection, Iterable, Iterator, Sequence
from itertools import islice
from typing import Any

import numpy as np
from stonesoup.base import Property
from stonesoup.deleter.base import Deleter
from stonesoup.reader.base import DetectionReader
from stonesoup.tracker.base import Tracker
from stonesoup.types.detection import Detection
from stonesoup.types.track import Track

from . import _checks
from .beliefs import Beliefs
from .bounds import StateBounds
from .dataassociator import SPADataAssociator
from .declaration import Hits, Register
from .deleter import ExistenceDeleter
from .detectability import MarkovDetectability
from .evaluation import Association
from .ghosts import GhostResolver, Trials
from .hypothesiser import MixtureHypothesiser, Newborn
from .initiator import PotentialObjectInitiator
from .mixturereducer import KernelReducer, KernelResampler
from .predictor import MixturePredictor, elapsed
from .routing import group_numbers, processing_order, route
from .scan import Look, Report
from .sensor import SensorProfile, TDOASensor
from .types import as_mixture
from .updater import InvertibleFlowUpdater


def _default_associator() -> SPADataAssociator:
    return SPADataAssociator(MixtureHypothesiser())


def _default_updater() -> InvertibleFlowUpdater:
    return InvertibleFlowUpdater(num_particles=16)


class MultisensorTracker(Tracker):
    """Tracks an unknown number of objects, from sensors that need not locate one alone.

    Each scan predicts all potential objects. Then, sensor by sensor, it evaluates and associates
    the detections, updates the objects, starts new ones and prunes the unlikely. Objects that
    probably exist are declared. A track gets one state for each scan in which it is declared: an
    ``Update`` if a sensor detected it, and otherwise a ``Prediction``.

    Detections that come with the time of the last scan are a further part of that scan.
    """

    sensors: Sequence[Any] = Property(
        doc='A :class:`SensorProfile` or :class:`TDOASensor` for every sensor.')
    predictor: MixturePredictor = Property(doc='Moves the objects, and applies their survival.')
    initiator: PotentialObjectInitiator = Property(
        default=None, doc='Starts objects. Without one, only the prior tracks are followed.')
    detector: DetectionReader = Property(
        default=None, doc='Any iterable of (time, detections), for iterating over the tracker.')
    updater: InvertibleFlowUpdater = Property(
        default_factory=_default_updater,
        doc='Updates the objects. By default, the EDH flow with 16 particles.')
    data_associator: SPADataAssociator = Property(
        default_factory=_default_associator,
        doc='Associates detections, through its :class:`MixtureHypothesiser`.')
    reducer: KernelReducer = Property(
        default_factory=KernelReducer, doc='Limits the kernels of each object.')
    deleter: Deleter = Property(
        default_factory=ExistenceDeleter,
        doc='An :class:`ExistenceDeleter` prunes after each sensor. Any other deleter judges the '
            'declared tracks after each scan, and a default one does the pruning.')
    declaration_threshold: float = Property(
        default=0.5, doc='An object is declared while its existence is above this.')
    prior_tracks: Collection[Track] = Property(
        default=None, doc='Objects known from the start. Copies of them are continued.')
    detectability: MarkovDetectability = Property(
        default=None, doc='Lets an object fall silent on a whole group of sensors.')
    bounds: StateBounds = Property(default=None, doc='Limits on the state.')
    ghost_resolver: GhostResolver = Property(
        default_factory=GhostResolver, allow_none_with_factory=True,
        doc='Undoes swaps between two tracks on one group of sensors. ``None`` turns it off.')
    max_objects: int = Property(
        default=2000, doc='Most potential objects. Past it the least likely go, with a warning.')
    max_history: int = Property(
        default=None, doc='Most states that a track keeps. All of them by default.')

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self._check()
        self._held = Beliefs.empty()  # after the sensors that have reported in this scan
        self._beliefs = self._held  # and after the misses of the others too
        self._looks: list[Look] = []
        self._hits: list[Hits] = []
        self._settled: set[int] = set()  # sensors whose miss or detection is counted in `_held`
        self._reported: set[int] = set()
        self._trials: Trials | None = None  # as the last scan left them
        self._next_trials: Trials | None = None
        self._register, self._declared = Register(), set[Track]()
        self._next_label = self._first_newborn = self._turn = self._consumed = 0
        self._source: Iterator | None = None

    def _check(self) -> None:
        self.sensors = list(self.sensors)
        if not self.sensors:
            raise ValueError('sensors must list at least one sensor')
        for sensor in self.sensors:
            _checks.kind('a sensor', sensor, (SensorProfile, TDOASensor),
                         'SensorProfile(it, prob_detect, clutter_spatial_density)')
        names = [sensor.name for sensor in self.sensors if sensor.name is not None]
        if len(set(names)) < len(names):
            raise ValueError(f'two sensors are named {max(names, key=names.count)!r}')
        for name, value, wanted in (
                ('predictor', self.predictor, (MixturePredictor,)),
                ('initiator', self.initiator, (PotentialObjectInitiator, type(None))),
                ('updater', self.updater, (InvertibleFlowUpdater,)),
                ('data_associator', self.data_associator, (SPADataAssociator,)),
                ('its hypothesiser', getattr(self.data_associator, 'hypothesiser', None),
                 (MixtureHypothesiser,)),
                ('reducer', self.reducer, (KernelReducer, KernelResampler)),
                ('deleter', self.deleter, (Deleter,)),
                ('detectability', self.detectability, (MarkovDetectability, type(None))),
                ('ghost_resolver', self.ghost_resolver, (GhostResolver, type(None))),
                ('bounds', self.bounds, (StateBounds, type(None)))):
            _checks.kind(name, value, wanted, f'a {wanted[0].__name__}')
        _checks.probability('declaration_threshold', self.declaration_threshold)
        _checks.whole('max_objects', self.max_objects)
        if self.max_history is not None:
            _checks.whole('max_history', self.max_history)

    @property
    def tracks(self) -> set[Track]:
        """The tracks that were declared in the last scan."""
        return self._declared

    @property
    def potential_objects(self) -> list[Track]:
        """Every potential object, declared or not, as a track of its present state alone."""
        known = self._register.tracks
        return [Track([self._beliefs.state(index)],
                      id=known[label].id if label in known else f'potential-{label}')
                for index, label in enumerate(self._beliefs.labels.tolist())]

    @property
    def num_potential_objects(self) -> int:
        """How many there are, without building them."""
        return self._beliefs.count

    def __next__(self) -> tuple[datetime.datetime, set[Track]]:
        if self.detector is None:
            raise ValueError('there is no detector to iterate over: set one, or call '
                             'update_tracker with each scan')
        if self._source is None:
            self._source = islice(self.detector, self._consumed, None)
        time, detections = next(self._source)
        while time is None and not detections:  # what a stock reader yields for an empty file
            time, detections = next(self._source)
        self._consumed += 1
        return self.update_tracker(time, detections)

    def __setattr__(self, name: str, value: Any) -> None:
        super().__setattr__(name, value)
        if name == 'detector':
            self._source, self._consumed = None, 0

    def __getstate__(self) -> dict:
        # An iterator cannot be saved. The copy reads its detector again, up to where this one is.
        return {**self.__dict__, '_source': None}

    def update_tracker(self, time: datetime.datetime, detections: Iterable[Detection],
                       ) -> tuple[datetime.datetime, set[Track]]:
        """Process one scan, and return its time and the declared tracks."""
        _checks.kind('time', time, datetime.datetime, 'a datetime')
        groups = group_numbers(self.sensors)
        reports = route(self.sensors, detections, time)
        looks = [(index, self._look(index, groups, report, len(reports[index]) == 1))
                 for index in processing_order(groups, self._turn) if index in reports
                 for report in reports[index]]
        if time != self._held.timestamp:
            self._begin_scan(time, groups)
        for index, look in looks:
            self._held = self._apply(self._held, look, groups)
            self._looks.append(look)
            (self._settled if look.exclusive else self._reported).add(index)
        beliefs = self._count_misses(self._held, groups)
        if self.initiator is not None:
            beliefs = self.initiator.refresh(beliefs, self._first_newborn, self._looks)
        if self.ghost_resolver is not None:
            beliefs, self._next_trials = self.ghost_resolver.resolve(
                beliefs, self._hits, self._trials, self.predictor)
        if self.bounds is not None:
            beliefs = self.bounds.constrain(beliefs)
        self._declare(beliefs)
        return time, self.tracks

    def _look(self, index: int, groups: list[int], report: Report | None,
              exclusive: bool = True) -> Look:
        sensor = self.sensors[index]
        density = None if report is None else sensor.clutter_spatial_density
        return Look(report, sensor.prob_detect, density, groups[index], exclusive)

    def _new_audibility(self, groups: list[int]) -> np.ndarray:
        if self.detectability is None:
            return np.empty(0)
        return np.full(max(groups) + 1, self.detectability.prob_audible)

    def _begin_scan(self, time: datetime.datetime, groups: list[int]) -> None:
        beliefs = self._beliefs
        if beliefs.timestamp is None:
            beliefs = self._adopt_prior_tracks(time, groups)
        else:
            step = elapsed(beliefs.timestamp, time)
            self._register.tidy(beliefs.labels, None)
            beliefs = self.predictor.predict(beliefs, timestamp=time)
            if self.detectability is not None:
                beliefs = self.detectability.predict(beliefs, step)
        self._turn, self._first_newborn = self._turn + bool(self._looks), self._next_label
        self._held, self._looks, self._hits = beliefs, [], []
        self._settled, self._reported, self._trials = set(), set(), self._next_trials

    def _adopt_prior_tracks(self, time: datetime.datetime, groups: list[int]) -> Beliefs:
        parts = [Beliefs.empty(time)]
        for track in sorted(self.prior_tracks or (),
                            key=lambda track: as_mixture(track).mean.ravel().tolist()):
            prior = Beliefs.from_state(as_mixture(track, 0.0 if (
                self.initiator and self.initiator.representation == 'particles') else None),
                self._next_label)
            prior = prior._replace(
                audibility=np.tile(self._new_audibility(groups), (len(prior.weights), 1)))
            parts.append(self.predictor.predict(prior, timestamp=time))
            self._register.adopt(self._next_label, track)
            self._next_label += 1
        return Beliefs.join(parts)

    def _apply(self, beliefs: Beliefs, look: Look, groups: list[int]) -> Beliefs:
        """One sensor's update."""
        time, pruner = beliefs.timestamp, self._pruner
        births, newborn, log_births = None, None, np.full(look.count, -np.inf)
        if self.initiator is not None and look.count:
            births = self.initiator.evaluate(
                look, time, self._looks, self._new_audibility(groups), pruner.threshold)
            log_births = births.log_ratios
            if self.initiator.updater is not None:
                newborn = Newborn(self._first_newborn, self.initiator.updater)
        association = self.data_associator.associate(
            beliefs, look, time, updater=self.updater, log_births=log_births, newborn=newborn)
        beliefs = pruner.prune(self.updater.update(association))
        self._note_hits(look, association)
        if births is not None:
            born = self.initiator.initiate(
                look, time, births=births, log_iota=association.log_iota, updater=self.updater,
                least=pruner.threshold)
            beliefs = self.initiator.join_twins(
                self._admit(beliefs, born, look), self._register.tracks)
        return self.reducer.reduce(beliefs) if look.count else beliefs

    @property
    def _pruner(self) -> ExistenceDeleter:
        deleters = getattr(self.deleter, 'deleters', [self.deleter])
        return next((one for one in deleters if isinstance(one, ExistenceDeleter)), _PRUNER)

    def _note_hits(self, look: Look, association: Association) -> None:
        if look.report is not None:
            found, likely = association.evaluation, association.probabilities > 0.5
            self._hits.append(Hits(look, found.beliefs.labels[found.objects[likely]],
                                   found.detections[likely], association.probabilities[likely]))

    def _admit(self, beliefs: Beliefs, born: Beliefs, look: Look) -> Beliefs:
        if not born.count or look.report is None:
            return beliefs
        labels = np.arange(self._next_label, self._next_label + born.count)
        self._next_label += born.count
        self._hits.append(Hits(look, labels, born.labels, np.ones(born.count)))
        beliefs = Beliefs.join([beliefs, born._replace(labels=labels)])
        if beliefs.count <= self.max_objects:
            return beliefs
        warnings.warn(f'there are more than max_objects ({self.max_objects}) potential objects, '
                      "so the least likely were dropped: raise it, or the deleter's threshold",
                      stacklevel=4)
        ranks = np.argsort(-beliefs.log_odds, kind='stable').argsort()
        return beliefs.select(ranks < self.max_objects)

    def _count_misses(self, beliefs: Beliefs, groups: list[int]) -> Beliefs:
        """Apply the silent sensors. They come last, since they may yet report in this scan."""
        for index, sensor in enumerate(self.sensors):
            if beliefs.count and index not in self._settled and (
                    sensor.reports_every_scan or index in self._reported):
                beliefs = self._apply(beliefs, self._look(index, groups, None), groups)
        return beliefs

    def _declare(self, beliefs: Beliefs) -> None:
        declared = self._register.declare(beliefs, self._hits, self.declaration_threshold)
        self._beliefs = beliefs
        if type(self.deleter) is not ExistenceDeleter:  # whose pruning has left it nothing to do
            judged = dict(declared)
            if isinstance(self.deleter, ExistenceDeleter):
                judged = dict(zip(beliefs.labels.tolist(), self.potential_objects)) | declared
            deleted = self.deleter.delete_tracks(set(judged.values()), timestamp=beliefs.timestamp)
            gone = [label for label, track in judged.items() if track in deleted]
            declared = {label: track for label, track in declared.items() if label not in gone}
            self._beliefs = beliefs.select(~np.isin(beliefs.labels, gone))
        self._register.tidy(self._held.labels, self.max_history)
        self._declared = set(declared.values())


_PRUNER = ExistenceDeleter()
