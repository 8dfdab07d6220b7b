"""The multisensor tracker."""
import datetime
from collections.abc import Collection, Iterable, Sequence

import numpy as np
from stonesoup.deleter.base import Deleter
from stonesoup.reader.base import DetectionReader
from stonesoup.types.detection import Detection
from stonesoup.types.state import State
from stonesoup.types.track import Track

from . import _routine
from .associations import ReportAssociation, associations_of
from .batch import modes
from .batch.beliefs import Beliefs
from .batch.motion import elapsed
from .batch.report import Report
from .bounds import StateBounds
from .core.jit import Array
from .dataassociator import SPADataAssociator
from .deleter import ExistenceDeleter, pruner_of
from .detectability import MarkovDetectability
from .filtering import crowding
from .filtering.births import Births, no_births
from .filtering.declaration import Register
from .filtering.iteration import IteratingTracker, Scans
from .filtering.marginals import Marginals
from .filtering.progress import Outcome, ScanInProgress
from .ghosts import GhostResolver
from .hypothesiser import MixtureHypothesiser
from .initiator import PotentialObjectInitiator
from .mixturereducer import KernelReducer, KernelResampler
from .model_check import Density, ModelCheck
from .predictor import MixturePredictor
from .proposal import EDHProposal
from .saved import trackers as saved
from .sensor import SensorProfile, TDOASensor
from .support import checks
from .support.instants import instant
from .support.properties import Property
from .switching import SwitchingTransitionModel
from .trajectory.memory import Memory, for_next_scan
from .trajectory.population import Population
from .types import as_mixture
from .updater import InvertibleFlowUpdater


def default_associator() -> SPADataAssociator:
    return SPADataAssociator(MixtureHypothesiser())


def default_updater(seed: int | None = 0) -> InvertibleFlowUpdater:
    # A tracker's kernels are small, so further linearisations would only cost time.
    return InvertibleFlowUpdater(proposal=EDHProposal(max_steps=2), num_particles=16, seed=seed)


class MultisensorTracker(IteratingTracker):
    """Tracks an unknown number of objects, from sensors that need not locate one alone.

    Each scan predicts all potential objects. Then, sensor by sensor, it evaluates and associates
    the detections, updates the objects, starts new ones and prunes the unlikely. Objects that
    probably exist are declared. A track has one state for each scan from the first in which it was
    declared to the last: an ``Update`` if it more likely than not made some detection, and
    otherwise a ``Prediction``.

    Detections that come with the time of the last scan are a further delivery of that scan. When
    the tracker is iterated over, a new track waits for the last one, since any may withdraw it.
    ``reset()`` forgets the run, and keeps the model. A scan that is refused with an error leaves
    the tracker as it was.

    Each detection is used at its own time. That is exact where reports do not overlap in time.
    Where they do, or where a detection is older than the last scan, the motion to its time counts
    as extra noise. Stamps within 2 ms share a time, if no object could show the difference.

    A state's ``hypothesis`` holds the likeliest detection of each report that detected it, and a
    track carries those detections' metadata. Ids are ``'1'``, ``'2'`` and so on, in any tracker.
    The stock Kalman smoothers need each state's prediction, which tracks that version 0.1 stored
    do not have: use :class:`MixtureSmoother` for those.

    A pickled tracker reads its detector again from the start, and skips what it has processed.
    YAML stores only its properties, and cannot store a function that is given as one.
    """

    sensors: Sequence[SensorProfile | TDOASensor] = Property(
        doc='A :class:`SensorProfile` or :class:`TDOASensor` for every sensor.')
    predictor: MixturePredictor = Property(doc='Moves the objects, and applies their survival.')
    initiator: PotentialObjectInitiator | None = Property(
        default=None, doc='Starts objects. Without one, only the prior tracks are followed.')
    detector: DetectionReader | None = Property(
        default=None, doc='Any iterable of (time, detections), for iterating over the tracker.')
    updater: InvertibleFlowUpdater = Property(
        default_factory=default_updater,
        doc='Updates the objects. By default, the EDH flow with 16 particles, and at most two '
            'linearisations.')
    data_associator: SPADataAssociator = Property(
        default_factory=default_associator,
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
        scan = self._predict(time)
        reports = scan.receive(self.sensors, detections, self.predictor, self._birth_draws)
        self._plan_births(scan, reports)
        for report in _routine.apply_routine_reports(self, scan, reports):
            scan.updated = self._update(scan.updated, report, scan)
        scan.outcome = self._conclude(scan)
        last = self._scan
        self._declare(scan)
        if last is not None and last.time != scan.time:
            self._check_model_on(last)
        return time, self.tracks

    def _update(self, beliefs: Beliefs, report: Report, scan: ScanInProgress) -> Beliefs:
        """The paper's steps for one sensor's report."""
        time = report.timestamp or scan.time
        births = self._weigh_births(report, time, scan)
        association = self.data_associator.associate(
            beliefs, report, time, updater=self.updater, mover=scan.mover,
            log_births=no_births(report.count) if births is None else births.log_ratios,
            newborn_updater=self.initiator.updater if self.initiator and report.count else None,
            first_newborn=scan.first_label)
        beliefs = self.updater.update(association)
        beliefs = self._pruner.prune(beliefs)
        scan.marginals.append(association.marginals())
        if not report.count:
            return beliefs
        scan.reports.append(report)
        if births is not None:
            beliefs = self._start_objects(beliefs, report, births, association.log_iota, scan)
        return self._reduce(beliefs, scan)

    def _predict(self, stamp: datetime.datetime) -> ScanInProgress:
        """Open a scan, with every object predicted to its time, or go on with the last one."""
        checks.kind('time', stamp, datetime.datetime, 'a datetime')
        time, last = instant(stamp), self._scan
        if last is None:
            priors = self._prior_beliefs()
            predictions = [self.predictor.predict(prior, timestamp=time) for prior in priors]
            return ScanInProgress.first(stamp, priors, Beliefs.join(predictions))
        if last.time == time:
            return last.copy()
        step = elapsed(last.time, time)
        predicted = self.predictor.predict(last.outcome.carried, timestamp=time)
        if self.detectability is not None:
            predicted = self.detectability.predict(predicted, step)
        return last.next_scan(stamp, predicted, np.exp(self.predictor.log_survival(step)))

    def _plan_births(self, scan: ScanInProgress, reports: list[Report]) -> None:
        if self.initiator is None:
            return
        scan.birth_plan = self.initiator.look_ahead(
            scan, reports, self._new_audibility(), self._pruner.threshold)
        if scan.birth_plan.crowded_report is not None:
            crowding.warn_once(scan.birth_plan.crowded_report, self._warned)

    def _weigh_births(self, report: Report, time: datetime.datetime,
                      scan: ScanInProgress) -> Births | None:
        if self.initiator is None or not report.count or not report.may_start:
            return None
        return self.initiator.evaluate(
            report, time, tuple(scan.reports), self._new_audibility(), self._pruner.threshold)

    def _start_objects(self, beliefs: Beliefs, report: Report, births: Births, log_iota: Array,
                       scan: ScanInProgress) -> Beliefs:
        assert self.initiator is not None
        born = self.initiator.initiate(
            report, report.timestamp or scan.time, births=births, log_iota=log_iota,
            updater=self.updater, mover=scan.mover, least=self._pruner.threshold)
        return scan.admit(beliefs, born, report, self.max_objects)

    def _reduce(self, beliefs: Beliefs, scan: ScanInProgress) -> Beliefs:
        """Keep the objects, and the kernels of each, few enough for the next report."""
        if scan.birth_plan.is_crowded:
            beliefs = crowding.keep_likeliest(beliefs, self._register.histories)
        if not scan.birth_plan.is_reviewed:
            beliefs = self._join_duplicates(beliefs, scan)
        beliefs = self.reducer.reduce(beliefs)
        if scan.mover.duration:  # the objects may yet move within this scan
            return self.reducer.unpack(beliefs)
        return beliefs

    def _join_duplicates(self, beliefs: Beliefs, scan: ScanInProgress) -> Beliefs:
        if self.initiator is None:
            return beliefs
        return self.initiator.join_twins(
            beliefs, scan.exempt_from_joining(self._register.histories))

    def _conclude(self, scan: ScanInProgress) -> Outcome:
        """What the scan comes to, unless a further delivery of it arrives."""
        # A reviewed scan's new objects are never joined, so one search for duplicates is enough.
        if scan.birth_plan.is_reviewed:
            joined = self._join_duplicates(scan.updated, scan)
            if joined is not scan.updated:
                scan.updated = self.reducer.reduce(joined)
        ending = scan.copy()  # since a sensor that is silent so far may yet deliver a report
        silences = list(scan.silences())
        beliefs = self._apply_silences(silences, ending)
        population = self._population()
        beliefs, marginals = self._review_births(beliefs, ending, population)
        next_label = beliefs.next_label(scan.next_label)
        ghost_memory = None
        if self.ghost_resolver is not None:
            ghost_memory = for_next_scan(scan.ghost_memory, population, next_label)
            beliefs, ghost_memory = self.ghost_resolver.resolve(
                beliefs, marginals, ghost_memory, self.predictor)
        reports = scan.reports + silences
        undetected = scan.birth_plan.undetected
        return Outcome(
            posterior=self._to_report(beliefs, ghost_memory),
            carried=beliefs if self.bounds is None else self.bounds.draw_back(beliefs),
            marginals=marginals, next_label=beliefs.next_label(next_label),
            ghost_memory=ghost_memory, reports=reports,
            undetected=np.zeros(1) if undetected is None else undetected.ratios_after(reports))

    def _apply_silences(self, silences: list[Report], scan: ScanInProgress) -> Beliefs:
        """The beliefs at the scan's time, after the misses of the sensors that saw nothing."""
        beliefs = scan.mover.to(scan.updated, scan.time)
        if beliefs.count or scan.marginals:
            for silence in silences:
                beliefs = self._update(beliefs, silence, scan)
        beliefs = self.reducer.unpack(beliefs)
        if beliefs.modes is not None and not scan.reports:  # the prediction has added kernels
            beliefs = self.reducer.unpack(self.reducer.reduce(beliefs))
        return beliefs

    def _review_births(self, beliefs: Beliefs, scan: ScanInProgress,
                       population: Population) -> tuple[Beliefs, list[Marginals]]:
        if self.initiator is None:
            return beliefs, scan.marginals
        reviewed, marginals = self.initiator.review(
            beliefs, scan, population, self._pruner.threshold)
        if reviewed is not beliefs:
            reviewed = self.reducer.reduce(reviewed)
        return self.initiator.refresh(reviewed, scan.first_label, scan.reports), marginals

    def _to_report(self, beliefs: Beliefs, ghost_memory: Memory | None) -> Beliefs:
        """The beliefs as the tracks show them. The next scan does not go on from these."""
        if self.bounds is not None:
            beliefs = self.bounds.constrain(beliefs)
        if self.ghost_resolver is not None:
            beliefs = self.ghost_resolver.inflate(beliefs, ghost_memory)
        motion = self.predictor.transition_model
        if isinstance(motion, SwitchingTransitionModel):  # a new object has followed no mode yet
            beliefs = beliefs._replace(modes=modes.chances(beliefs, motion))
        return beliefs

    @property
    def _pruner(self) -> ExistenceDeleter:
        return pruner_of(self.deleter, self.pruner)

    def _declare(self, scan: ScanInProgress) -> None:
        """Extend the tracks and apply the deleter. Only here does the tracker itself change."""
        register, last, outcome = self._register, self._scan, scan.outcome
        # Pruning has already done the work of a plain `ExistenceDeleter`.
        judges_tracks = type(self.deleter) is not ExistenceDeleter
        if last is not None and last.time == scan.time:
            register.relabel(scan.new_labels(last))
        elif last is not None:
            register.close_scan(last.outcome.posterior.labels, last.outcome.marginals,
                                self.max_history, judges_tracks)
        posterior = outcome.posterior._replace(timestamp=scan.stamp)
        register.declare(
            posterior, scan.predicted._replace(timestamp=scan.stamp), outcome.marginals,
            self.declaration_threshold, self.max_history, self.predictor.transition_model,
            again=last is None or last.time == scan.time)
        self._scan, self._associations, self._adopted = scan, None, []
        if judges_tracks:
            spared = register.delete(self.deleter, posterior,
                                     all_objects=isinstance(self.deleter, ExistenceDeleter))
            scan.outcome = outcome._replace(posterior=outcome.posterior.select(spared),
                                            carried=outcome.carried.select(spared))

    def _check_model_on(self, finished: ScanInProgress) -> None:
        if self.check_model:
            density = self.initiator.birth_density if self.initiator else None
            self._model_check.add_scan(finished, density, self._try_births, self._warned)

    def _try_births(self, density: Density, dilution: float, scans: Scans) -> set[Track]:
        """The tracks of a plain tracker with this one's sensors and motion, and other births."""
        assert self.initiator is not None
        plain = MultisensorTracker(
            self.sensors, MixturePredictor(
                self.predictor.transition_model, prob_survival=self.predictor.prob_survival,
                survival_interval=self.predictor.survival_interval),
            PotentialObjectInitiator(density, self.initiator.intensity.unit_rate), scans,
            deleter=ExistenceDeleter(self._pruner.threshold / dilution),
            detectability=self.detectability, ghost_resolver=None, check_model=False)
        plain._warned.add(crowding.WARNING)
        return {track for _, tracks in plain for track in tracks}

    def _population(self) -> Population:
        num_groups = len({sensor.group for sensor in self.sensors})
        if self.initiator is None:
            return Population(num_groups, detectability=self.detectability)
        intensity = self.initiator.intensity
        return Population(num_groups, intensity.tiler, intensity.rate, self.detectability)

    def _birth_draws(self) -> Array:
        return self.initiator.intensity.tiler.places if self.initiator else np.empty((0, 0))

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
        angles = self.initiator.intensity.tiler.angles if self.initiator else ()
        priors = [Beliefs.empty(angles=angles)]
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
            checks.kind('a sensor', sensor, (SensorProfile, TDOASensor),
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
            checks.kind(name, value, wanted, f'a {wanted[0].__name__}')
        checks.probability('declaration_threshold', self.declaration_threshold)
        checks.whole_number('max_objects', self.max_objects)
        if self.max_history is not None:
            checks.whole_number('max_history', self.max_history)
