"""The multisensor tracker."""
import datetime
from collections.abc import Collection, Iterable, Sequence
from itertools import takewhile
from typing import cast

import numpy as np
from stonesoup.deleter.base import Deleter
from stonesoup.reader.base import DetectionReader
from stonesoup.types.detection import Detection
from stonesoup.types.state import State
from stonesoup.types.track import Track

from . import _checks, _settled
from ._iteration import IteratingTracker
from ._property import Property
from ._times import instant
from .associations import ReportAssociation, associations_of
from .batch import crowding, modes
from .batch.beliefs import Beliefs
from .batch.births import no_births
from .batch.declaration import Register
from .batch.motion import Mover, elapsed
from .batch.poses import as_it_was
from .batch.progress import Outcome, ScanInProgress
from .batch.report import Report
from .batch.routing import route
from .batch.screen import UNSCREENED, Leads
from .bounds import StateBounds
from .core.jit import Array
from .dataassociator import SPADataAssociator
from .deleter import ExistenceDeleter, pruner_of
from .detectability import MarkovDetectability
from .ghosts import GhostResolver
from .hypothesiser import MixtureHypothesiser
from .initiator import PotentialObjectInitiator
from .mixturereducer import KernelReducer, KernelResampler
from .model_check import Density, ModelCheck, Scans
from .predictor import MixturePredictor
from .proposal import EDHProposal
from .saved import trackers as saved
from .sensor import SensorProfile, TDOASensor
from .switching import SwitchingTransitionModel
from .trajectory.memory import Memory
from .trajectory.population import Population
from .types import as_mixture
from .updater import InvertibleFlowUpdater


def _default_associator() -> SPADataAssociator:
    return SPADataAssociator(MixtureHypothesiser())


def _default_updater(seed: int | None = 0) -> InvertibleFlowUpdater:
    # A tracker's kernels are small, so further linearisations would only cost time.
    return InvertibleFlowUpdater(proposal=EDHProposal(max_steps=2), num_particles=16, seed=seed)


class MultisensorTracker(IteratingTracker):
    """Tracks an unknown number of objects, from sensors that need not locate one alone.

    Each scan predicts all potential objects. Then, sensor by sensor, it evaluates and associates
    the detections, updates the objects, starts new ones and prunes the unlikely. Objects that
    probably exist are declared. A track has one state for each scan from the first in which it was
    declared to the last: an ``Update`` if it more likely than not made some detection, and
    otherwise a ``Prediction``.

    Detections that come with the time of the last scan are a further part of that scan. When the
    tracker is iterated over, a new track waits for the last part, since any may withdraw it.
    ``reset()`` forgets the run, and keeps the model.
    """

    sensors: Sequence[SensorProfile | TDOASensor] = Property(
        doc='A :class:`SensorProfile` or :class:`TDOASensor` for every sensor.')
    predictor: MixturePredictor = Property(doc='Moves the objects, and applies their survival.')
    initiator: PotentialObjectInitiator | None = Property(
        default=None, doc='Starts objects. Without one, only the prior tracks are followed.')
    detector: DetectionReader | None = Property(
        default=None, doc='Any iterable of (time, detections), for iterating over the tracker.')
    updater: InvertibleFlowUpdater = Property(
        default_factory=_default_updater,
        doc='Updates the objects. By default, the EDH flow with 16 particles, and at most two '
            'linearisations.')
    data_associator: SPADataAssociator = Property(
        default_factory=_default_associator,
        doc='Associates detections, through its :class:`MixtureHypothesiser`.')
    reducer: KernelReducer | KernelResampler = Property(
        default_factory=KernelReducer, doc='Limits the kernels of each object.')
    deleter: Deleter = Property(
        default_factory=ExistenceDeleter,
        doc='An :class:`ExistenceDeleter` prunes after each sensor. Any other deleter judges the '
            'tracks after each scan, as in a stock tracker.')
    declaration_threshold: float = Property(
        default=0.5, doc='An object is declared while its existence is above this.')
    prior_tracks: Collection[Track] | None = Property(
        default=None, doc='Objects known from the start. Copies of them are continued.')
    detectability: MarkovDetectability | None = Property(
        default=None, doc='Lets an object fall silent on a whole group of sensors.')
    bounds: StateBounds | None = Property(default=None, doc='Limits on the state.')
    ghost_resolver: GhostResolver | None = Property(
        default_factory=GhostResolver, allow_none_with_factory=True,
        doc='Puts right tracks that follow no one object. ``None`` turns it off.')
    max_objects: int = Property(
        default=2000, doc='Most potential objects. Past it the least likely go, with a warning.')
    max_history: int | None = Property(
        default=None, doc='Most states that a track keeps. All of them by default.')
    pruner: ExistenceDeleter = Property(
        default_factory=ExistenceDeleter,
        doc='Prunes after each sensor, if `deleter` has no :class:`ExistenceDeleter` that may '
            'delete on its own.')
    check_model: bool = Property(
        default=True,
        doc='Warn, once, of an object outside the birth density, and of several sensors behind '
            'one profile. The tracks are the same without it.')

    def __init__(self, *args: object, **kwargs: object) -> None:
        super().__init__(*args, **kwargs)
        self._check()
        self._start_afresh()

    def _start_afresh(self) -> None:
        self._scan: ScanInProgress | None = None
        self._register = Register()
        self._adopted: list[tuple[Track, State]] = []  # each prior track, and its last state
        self._associations: list[ReportAssociation] | None = None
        self._warned: set[str] = set()
        self._model_check = ModelCheck()

    def update_tracker(self, time: datetime.datetime, detections: Iterable[Detection],
                       ) -> tuple[datetime.datetime, set[Track]]:
        """Process one scan, and return its time and the declared tracks."""
        _checks.kind('time', time, datetime.datetime, 'a datetime')
        if self._scan is not None and self._scan.time == instant(time):
            scan = self._scan.copy()
        else:
            scan = self._predict(time)
        last = self._scan
        sensors = [as_it_was(sensor, scan.time) for sensor in self.sensors]
        reports, mover = scan.receive(
            sensors, route(sensors, detections, scan.time, scan.last_poses), self.predictor,
            self._birth_draws)
        undetected = self.initiator and self.initiator._undetected(
            scan.missed, self._new_audibility(), scan.is_first)
        for report in reports:
            report.backlog = undetected.facing(report) if undetected else 1.0
        leads = self._look_ahead(reports, scan, mover)
        self._apply(reports, scan, mover)
        if self.initiator and scan.reviewed:  # its new objects are exempt, so once is enough
            exempt = scan.no_twins(self._register.histories)
            joined = self.initiator.join_twins(scan.updated, exempt)
            if joined is not scan.updated:
                scan.updated = self.reducer.reduce(joined)
        # Silent sensors come last, and on a copy, since they may yet report in a further part.
        beliefs, ending = mover.to(scan.updated, scan.time), scan.copy()
        silences = list(scan.silences(sensors))
        for silence in silences if beliefs.count or scan.hits else ():
            beliefs = self._update(beliefs, silence, ending, mover)
        outcome = self._correct(self.reducer._unpack(beliefs), ending, leads, mover)
        looks = scan.reports + silences
        scan.outcome = outcome._replace(
            reports=looks, missed=undetected.left_by(looks) if undetected else outcome.missed)
        self._declare(scan)
        if self.check_model and last is not None and last.time != scan.time:
            density = self.initiator.birth_density if self.initiator else None
            self._model_check.note(last, density, self._try_births, self._warned)
        return time, self.tracks

    def _look_ahead(self, reports: list[Report], scan: ScanInProgress, mover: Mover) -> Leads:
        """Mark the reports' hopeless births, and find the likely ones, if they can be reviewed."""
        whole = scan.reports + reports
        crowded = self.initiator and crowding.crowded(
            whole, scan.predicted, self.initiator._unit_rate)
        if crowded and crowding.WARNING not in self._warned:
            crowding.warn(crowded)
            self._warned.add(crowding.WARNING)
        scan.crowded = bool(crowded)
        scan.reviewed = bool(self.initiator and not scan.crowded
                             and self.initiator._will_review(whole))
        if self.initiator is None or not scan.reviewed or scan.previous is None:
            return Leads()
        hopeless, leads = self.initiator._screen(
            whole, scan.predicted, self._new_audibility(),
            pruner_of(self.deleter, self.pruner).threshold, mover)
        first = max(len(scan.reports), not scan.turn % UNSCREENED)
        for report, own in zip(whole[first:], hopeless[first:]):
            report.hopeless = own
        return leads

    def _apply(self, reports: list[Report], scan: ScanInProgress, mover: Mover) -> None:
        """Update by each report in turn. Runs of routine ones go through one compiled loop."""
        done = 0
        while done < len(reports):
            count = self._update_settled(reports[done:done + _settled.MAX_REPORTS], scan)
            done += count
            if count < _settled.MAX_REPORTS and done < len(reports):
                scan.updated = self._update(scan.updated, reports[done], scan, mover)
                done += 1

    def _is_routine(self, report: Report) -> bool:
        return (self.initiator is None or not report.may_start) and _settled.is_plain(report)

    def _update_settled(self, reports: list[Report], scan: ScanInProgress) -> int:
        """Apply reports in the compiled loop, until one needs more. Returns how many it did."""
        beliefs = scan.updated
        if not _settled.are_plain(beliefs):
            return 0
        reports = list(takewhile(self._is_routine, reports))
        if not reports or beliefs.timestamp != reports[-1].timestamp:
            return 0
        settings = _settled.settings_of(
            self.data_associator, self.updater, pruner_of(self.deleter, self.pruner),
            self.initiator.updater if self.initiator else None, self.reducer,
            num_rows=len(reports[0].parts[0].values))
        if settings is None:
            return 0
        scan.updated, hits = _settled.update(beliefs, reports, settings)
        scan.hits += hits
        scan.reports += reports[:len(hits)]
        return len(hits)

    def _update(self, beliefs: Beliefs, report: Report, scan: ScanInProgress,
                mover: Mover) -> Beliefs:
        """One sensor's update: evaluate, associate, update, prune, start objects, reduce."""
        time, pruner = report.timestamp or scan.time, pruner_of(self.deleter, self.pruner)
        initiator = self.initiator if report.count else None
        births = initiator.evaluate(report, time, tuple(scan.reports), self._new_audibility(),
                                    pruner.threshold) if initiator and report.may_start else None
        association = self.data_associator.associate(
            beliefs, report, time, updater=self.updater, mover=mover,
            log_births=births.log_ratios if births else no_births(report.count),
            newborn_updater=initiator.updater if initiator else None,
            first_newborn=scan.first_label)
        beliefs = pruner.prune(self.updater.update(association))
        scan.hits.append(association.hits())
        if not report.count:
            return beliefs
        scan.reports.append(report)
        if initiator and births:
            born = initiator.initiate(report, time, births=births, log_iota=association.log_iota,
                                      updater=self.updater, mover=mover, least=pruner.threshold)
            beliefs = scan.admit(beliefs, born, report, self.max_objects)
        if scan.crowded:
            beliefs = crowding.likeliest(beliefs, self._register.histories)
        if initiator and not scan.reviewed:
            beliefs = initiator.join_twins(beliefs, scan.no_twins(self._register.histories))
        beliefs = self.reducer.reduce(beliefs)
        return self.reducer._unpack(beliefs) if mover.duration else beliefs  # it may yet move them

    def _correct(self, beliefs: Beliefs, scan: ScanInProgress, leads: Leads,
                 mover: Mover) -> Outcome:
        """What needs the whole scan: a second look at births, ghosts, and then the bounds."""
        if beliefs.modes is not None and not scan.reports:  # each prediction adds kernels
            beliefs = self.reducer._unpack(self.reducer.reduce(beliefs))
        hits, trials, updated, population = scan.hits, None, beliefs, self._population()
        if self.initiator is not None and scan.reviewed:
            beliefs, hits = self.initiator._review(
                beliefs, hits, range(scan.first_label, scan.next_label), leads,
                population, mover, pruner_of(self.deleter, self.pruner).threshold)
            beliefs = beliefs if beliefs is updated else self.reducer.reduce(beliefs)
        if self.initiator is not None:
            beliefs = self.initiator.refresh(beliefs, scan.first_label, scan.reports)
        next_label = int(beliefs.labels.max(initial=scan.next_label - 1)) + 1
        if self.ghost_resolver is not None:
            trials = cast(Memory | None, scan.trials)
            if isinstance(trials, Memory):  # and not what an override keeps in its place
                trials = trials._replace(population=population, next_label=next_label)
            beliefs, trials = self.ghost_resolver.resolve(beliefs, hits, trials, self.predictor)
            next_label = int(beliefs.labels.max(initial=next_label - 1)) + 1
        reported = beliefs
        if self.bounds is not None:
            reported, beliefs = self.bounds.constrain(beliefs), self.bounds._draw_back(beliefs)
        if self.ghost_resolver is not None:
            reported = self.ghost_resolver._with_doubts(reported, trials)
        motion = self.predictor.transition_model
        if isinstance(motion, SwitchingTransitionModel):  # a new object has followed no mode yet
            reported = reported._replace(modes=modes.chances(reported, motion))
        return Outcome(reported, beliefs, hits, next_label, trials)

    def _predict(self, stamp: datetime.datetime) -> ScanInProgress:
        """Open a scan, with every object predicted to its time."""
        time = instant(stamp)
        if self._scan is None:
            priors = self._prior_beliefs()
            return ScanInProgress.first(stamp, priors, Beliefs.join(
                [self.predictor.predict(prior, timestamp=time) for prior in priors]))
        step = elapsed(self._scan.time, time)
        predicted = self.predictor.predict(self._scan.outcome.carried, timestamp=time)
        if self.detectability is not None:
            predicted = self.detectability.predict(predicted, step)
        return self._scan.following(stamp, predicted, np.exp(self.predictor._log_survival(step)))

    def _declare(self, scan: ScanInProgress) -> None:
        """Extend the tracks and apply the deleter. Only here does the tracker itself change."""
        register, last, outcome = self._register, self._scan, scan.outcome
        judges_tracks = type(self.deleter) is not ExistenceDeleter  # whose work pruning has done
        if last is not None and last.time == scan.time:
            register.relabel(scan.new_labels(last))
        elif last is not None:
            register.close_scan(last.outcome.posterior.labels, last.outcome.hits, self.max_history,
                                judges_tracks)
        posterior = outcome.posterior._replace(timestamp=scan.stamp)
        register.declare(posterior, scan.predicted._replace(timestamp=scan.stamp), outcome.hits,
                         self.declaration_threshold, self.max_history,
                         self.predictor.transition_model,
                         again=last is None or last.time == scan.time)
        self._scan, self._associations, self._adopted = scan, None, []
        if judges_tracks:
            spared = register.delete(self.deleter, posterior,
                                     all_objects=isinstance(self.deleter, ExistenceDeleter))
            scan.outcome = outcome._replace(posterior=outcome.posterior.select(spared),
                                            carried=outcome.carried.select(spared))

    def _try_births(self, density: Density, dilution: float, scans: Scans) -> set[Track]:
        """The tracks of a plain tracker with this one's sensors and motion, and other births."""
        assert self.initiator is not None
        plain = MultisensorTracker(
            self.sensors, MixturePredictor(
                self.predictor.transition_model, prob_survival=self.predictor.prob_survival,
                survival_interval=self.predictor.survival_interval),
            PotentialObjectInitiator(density, self.initiator._unit_rate), scans,
            deleter=ExistenceDeleter(pruner_of(self.deleter, self.pruner).threshold / dilution),
            detectability=self.detectability, ghost_resolver=None, check_model=False)
        plain._warned.add(crowding.WARNING)
        return {track for _, tracks in plain for track in tracks}

    def _population(self) -> Population:
        num_groups = len({sensor.group for sensor in self.sensors})
        if self.initiator is None:
            return Population(num_groups, detectability=self.detectability)
        return Population(num_groups, self.initiator._tiler(), self.initiator.birth_rate,
                          self.detectability)

    def _birth_draws(self) -> Array:
        return self.initiator._tiler().places if self.initiator else np.empty((0, 0))

    def _new_audibility(self) -> Array:
        if self.detectability is None:
            return np.empty(0)
        groups = {sensor.group for sensor in self.sensors}
        return np.full(len(groups), self.detectability.prob_audible)

    def _ordered_prior_tracks(self) -> list[Track]:
        """In the order of their labels, which is the same in any process."""
        return sorted(self.prior_tracks or (), key=lambda track: (
            np.array(as_mixture(track).mean, dtype=float).ravel().tolist(), str(track.id)))

    def _adopt_prior_tracks(self) -> None:
        """Before the first scan, the register holds copies of the prior tracks as they now are."""
        ordered = self._ordered_prior_tracks()
        priors = [(track, track.state) for track in ordered]
        if priors != self._adopted:
            register = Register()
            for label, track in enumerate(ordered):
                register.adopt(label, track, self.declaration_threshold)
            self._register, self._adopted = register, priors

    def _prior_beliefs(self) -> list[Beliefs]:
        """The beliefs that the first scan starts from. The first has only the state's angles."""
        self._adopt_prior_tracks()
        priors = [Beliefs.empty(angles=self.initiator._tiler().angles if self.initiator else ())]
        plain = self.initiator is not None and self.initiator.representation == 'particles'
        for label, (_, state) in enumerate(self._adopted):
            prior = Beliefs.from_state(as_mixture(state, 0.0 if plain else None), label)
            priors.append(prior._replace(
                timestamp=instant(prior.timestamp),
                audibility=np.tile(self._new_audibility(), (len(prior.weights), 1))))
        return priors

    @property
    def tracks(self) -> set[Track]:
        """The tracks that were declared in the last scan. Before the first, the prior tracks."""
        if self._scan is None:
            self._adopt_prior_tracks()
        return self._register.declared

    @property
    def associations(self) -> list[ReportAssociation]:
        """A :class:`ReportAssociation` for each report of the last scan, in order of sensor.

        A sensor that looked and saw nothing has one too. They are built when they are first read.
        """
        if self._scan is None:
            return []
        if self._associations is None:
            self._associations = associations_of(
                self._scan, self.sensors, self._register.declared_by_label(),
                self.predictor.transition_model)
        return self._associations

    @property
    def potential_objects(self) -> list[Track]:
        """Every potential object, declared or not, as a track of its present state alone."""
        if self._scan is None:
            held = self._prior_beliefs()
        else:
            held = [self._scan.outcome.posterior._replace(timestamp=self._scan.stamp)]
        return [track for beliefs in held for track in self._register.snapshots(beliefs).values()]

    @property
    def num_potential_objects(self) -> int:
        """How many there are, without building them."""
        if self._scan is None:
            return len(self.prior_tracks or ())
        return self._scan.outcome.posterior.count

    def _checkpoint(self) -> tuple[ScanInProgress | None, Register]:
        """For `_restore`, which gives it copies of its tracks as they were."""
        if self._scan is None:
            self._adopt_prior_tracks()
        return self._scan, self._register.copy()

    def _restore(self, checkpoint: tuple[ScanInProgress | None, Register]) -> None:
        self._scan, self._register = checkpoint
        self._associations = None

    def _awaits_a_sensor(self) -> bool:
        return self._scan is not None and len(self._scan.received) < len(self.sensors)

    def _withhold(self, tracks: set[Track]) -> None:
        self._register.declared = self._register.declared - tracks
        self._associations = None

    def __getstate__(self) -> dict[str, object]:
        return saved.save(self.__dict__)

    def __setstate__(self, state: dict[str, object]) -> None:
        self._start_afresh()
        newer = {'_property_pruner': ExistenceDeleter(), '_property_check_model': True}
        self.__dict__.update(newer | saved.load(state))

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
                ('pruner', self.pruner, (ExistenceDeleter,)),
                ('detectability', self.detectability, (MarkovDetectability, type(None))),
                ('ghost_resolver', self.ghost_resolver, (GhostResolver, type(None))),
                ('bounds', self.bounds, (StateBounds, type(None)))):
            _checks.kind(name, value, wanted, f'a {wanted[0].__name__}')
        _checks.probability('declaration_threshold', self.declaration_threshold)
        _checks.whole('max_objects', self.max_objects)
        if self.max_history is not None:
            _checks.whole('max_history', self.max_history)
