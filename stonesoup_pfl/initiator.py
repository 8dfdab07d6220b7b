"""New potential objects: one for each detection."""
import datetime
import zlib
from collections.abc import Container, Hashable, Iterable, Sequence
from functools import partial
from typing import Any, overload

import numpy as np
from stonesoup.initiator.base import Initiator
from stonesoup.types.detection import Detection
from stonesoup.types.hypothesis import SingleHypothesis
from stonesoup.types.state import ParticleState, State
from stonesoup.types.track import Track

from . import _checks
from ._property import Property
from .batch import births as newborn
from .batch import screen, twins
from .batch.beliefs import Beliefs
from .batch.births import Births
from .batch.calling import Context, inherits
from .batch.cover import cover
from .batch.fingerprint import fingerprint
from .batch.grid import Grid
from .batch.hits import Hits
from .batch.measurements import collect
from .batch.modes import at_birth
from .batch.motion import Mover
from .batch.moves import to_one_time
from .batch.report import ClutterDensity, ProbDetect, Report
from .batch.tiles import Tiler
from .batch.undetected import Undetected
from .birth import UniformBirthDensity
from .core.jit import Array
from .sensor import check_detection_figures
from .trajectory import review
from .trajectory.population import Population
from .types import BernoulliMixtureStateUpdate, as_mixture
from .updater import InvertibleFlowUpdater

NO_GROUPS = np.empty(0)
NOT_THE_DENSITY = ('hypothesis', 'prior', 'transition_model', 'parent', 'particle_list')

Axes = tuple[int, ...]


class PotentialObjectInitiator(Initiator):
    r"""Starts a potential object from each detection, even one that cannot locate it.

    The new object's density is the birth density :math:`f_b` conditioned on the detection: for
    one delay, a hyperboloid made of kernels. Its odds of existing are :math:`\iota (\xi - 1)`,
    where :math:`\iota` is the chance that no known object caused the detection, and

    .. math:: \xi - 1 = \frac{\mu_b}{\lambda(z)} \int p_d \, f(z \mid x) f_b(x) \, dx
    """

    birth_density: UniformBirthDensity | State = Property(
        doc='A :class:`UniformBirthDensity`, or a Gaussian, mixture or particle state.')
    birth_rate: float = Property(doc=r'Mean number :math:`\mu_b` of new objects in a scan.')
    updater: InvertibleFlowUpdater | None = Property(
        default=None,
        doc="Its proposal and particles serve an object throughout its first scan. By default, "
            "the tracker's updater does.")
    num_kernels: int = Property(default=120, doc='Most kernels, or particles, of a new object.')
    representation: str = Property(
        default='tiles',
        doc="How the birth density is held. ``'tiles'``: small kernels that add up to it. "
            "``'samples'``: the paper's, means drawn from it that each have its whole covariance. "
            "``'particles'``: plain draws, without kernels.")
    num_tiles: int = Property(
        default=1500, doc='Most tiles, or the number of samples or particles.')
    discount_misses: bool = Property(
        default=True,
        doc='Start objects from those that nothing has detected yet: the births of this scan '
            'and of earlier ones, less what the sensors so far would have seen. The paper uses '
            'the same rate at every sensor.')
    merge_twins: bool = Property(
        default=True,
        doc='Join two undeclared objects whose densities coincide. They are rival accounts of one '
            'object, and apart they are declared late, or both. New objects that can be '
            'reviewed are left to that, which tells them from two close objects. The paper does '
            'neither.')
    prob_gate: float = Property(
        default=0.9999, doc="Share of a tile's own detections that its gate lets through.")
    prob_detect: ProbDetect = Property(
        default=0.9, doc='As in :class:`SensorProfile`. Used only outside a tracker.')
    clutter_spatial_density: ClutterDensity = Property(
        default=None, doc='As in :class:`SensorProfile`. Used only outside a tracker.')
    seed: int | None = Property(default=0, doc='Seed of the draws.')
    review_kernels: int = Property(
        default=200,
        doc='At the end of its first scan, a new object that looked real at some point is sought '
            'again among the tiles, with this many kernels for each pair of its detections that '
            'is tried. 0 turns that off, as in the paper.')
    screen_cells: int = Property(
        default=500,
        doc='A scan that can be reviewed is first searched for new objects, on this many cells '
            'of a box, or twice as many of Gaussian kernels. Those that it refutes are not built, '
            'and those that it finds are reviewed. 0 turns that off, and so does overriding '
            '`evaluate` or `initiate`.')
    initial_objects: float = Property(
        default=0.0,
        doc='Mean number of unknown objects that are there already at the first scan. They have '
            'the birth density, and are in addition to its births.')

    # For an initiator that was stored without them.
    _property_review_kernels, _property_screen_cells = 200, 500
    _property_initial_objects = 0.0
    _kept: tuple[Hashable, Tiler, dict[Axes, Grid | None]] | None = None
    _num_started = 0

    def __init__(self, *args: object, **kwargs: object) -> None:
        super().__init__(*args, **kwargs)
        _checks.non_negative('birth_rate', self.birth_rate)
        _checks.non_negative('initial_objects', self.initial_objects)
        _checks.kind('updater', self.updater, (InvertibleFlowUpdater, type(None)),
                     'an InvertibleFlowUpdater')
        _checks.whole('num_kernels', self.num_kernels)
        _checks.whole('num_tiles', self.num_tiles)
        _checks.whole('review_kernels', self.review_kernels, 0)
        _checks.whole('screen_cells', self.screen_cells, 0)
        _checks.positive_probability('prob_gate', self.prob_gate)
        _checks.seed(self.seed)
        check_detection_figures(self.prob_detect, self.clutter_spatial_density)
        if self.representation not in ('tiles', 'samples', 'particles'):
            raise ValueError("representation must be 'tiles', 'samples' or 'particles', "
                             f'not {self.representation!r}')
        self._tiler()

    def __getstate__(self) -> dict[str, object]:
        # `_memo` is what version 1 kept its tiles in.
        return {key: value for key, value in vars(self).items() if key not in ('_kept', '_memo')}

    def _layout(self) -> tuple[Tiler, dict[Axes, Grid | None]]:
        """They keep their work for as long as what they follow from is unchanged."""
        density = getattr(self.birth_density, 'state', self.birth_density)
        ignored = NOT_THE_DENSITY + ('weight',) * isinstance(density, ParticleState)
        key = (fingerprint(density, ignored), self.representation, self.num_tiles, self.seed,
               self.screen_cells)
        if self._kept is None or self._kept[0] != key:
            own = density if isinstance(density, UniformBirthDensity) else as_mixture(density)
            self._kept = key, Tiler(own, self.representation, self.num_tiles, self.seed), {}
        return self._kept[1:]

    def _tiler(self) -> Tiler:
        return self._layout()[0]

    def _grid(self, measured_axes: Axes) -> Grid | None:
        """None if the birth density cannot be screened on them."""
        tiler, grids = self._layout()
        if measured_axes not in grids:
            cells = cover(tiler.density, measured_axes, self.screen_cells)
            grids[measured_axes] = None if cells is None else Grid(cells)
        return grids[measured_axes]

    def evaluate(self, look: Report, timestamp: datetime.datetime, earlier: Sequence[Report] = (),
                 audibility: Array = NO_GROUPS, least: float = 0.0) -> Births:
        """Weigh a new object against clutter, for each detection of one sensor's report, `look`.

        `earlier` are the reports before it in this scan. If no ratio can reach `least`, all are 0.
        """
        if not self.discount_misses:
            earlier = ()
        return newborn.weigh(
            look, partial(self._tiler().tiling, timestamp=timestamp),
            self._unit_rate * look.backlog, float(self.prob_gate), earlier, audibility, least)

    @property
    def _unit_rate(self) -> float:
        """The birth rate is the unit of a backlog, so initial objects need it above zero."""
        return max(self.birth_rate, 1e-12 * self.initial_objects)

    def _undetected(self, missed: Array, audibility: Array, is_first: bool) -> Undetected | None:
        """From the backlog that earlier scans have left."""
        if is_first and self.initial_objects:
            missed = missed + self.initial_objects / self._unit_rate
        elif not self.discount_misses:
            return None
        return Undetected(self._tiler().places, 1 + missed, audibility, {},
                          self.initial_objects > 0)

    def _will_review(self, reports: Sequence[Report]) -> bool:
        return (self.representation == 'tiles' and self.review_kernels > 0
                and review.is_possible(reports) and not self._tiler().has_particles)

    def _screen(self, reports: Sequence[Report], known: Beliefs, audibility: Array,
                least: float, mover: Mover) -> tuple[list[Array], screen.Leads]:
        # An override may allow other births than the search would find.
        if not (inherits(self, PotentialObjectInitiator, 'evaluate', 'initiate') and least
                and self._unit_rate and self.screen_cells):
            return [], screen.Leads()
        grid = self._grid(screen.measured_axes(reports))
        if grid is None or not screen.is_possible(reports, known, grid):
            return [], screen.Leads()
        rate = self._unit_rate * max([report.backlog for report in reports])
        return screen.screen(reports, grid, known, rate, audibility, least, mover)

    def _review(self, beliefs: Beliefs, hits: list[Hits], labels: range, leads: screen.Leads,
                population: Population, mover: Mover, least: float) -> tuple[Beliefs, list[Hits]]:
        return review.review(
            beliefs, hits, labels, leads, population._replace(birth_rate=self._unit_rate),
            mover.predictor, int(self.review_kernels), least)

    @overload
    def initiate(self, detections: Report, timestamp: datetime.datetime, *, births: Births,
                 log_iota: Array, updater: InvertibleFlowUpdater, mover: Mover,
                 least: float) -> Beliefs: ...

    @overload
    def initiate(self, detections: Iterable[Detection], timestamp: datetime.datetime,
                 **kwargs: object) -> set[Track]: ...

    def initiate(self, detections: Report | Iterable[Detection], timestamp: datetime.datetime,
                 **kwargs: Any) -> Beliefs | set[Track]:
        """A track for each detection that the birth density can explain, at that one's time.

        Further keywords go to the measurement models. The tracker passes one sensor's report, and
        gets the beliefs of the new objects, labelled by their detection.
        """
        if isinstance(detections, Report):
            return self._initiate_beliefs(detections, timestamp, **kwargs)
        return self._initiate_tracks(detections, timestamp, kwargs)

    def _initiate_beliefs(self, report: Report, timestamp: datetime.datetime, *, births: Births,
                          log_iota: Array, updater: InvertibleFlowUpdater, mover: Mover,
                          least: float) -> Beliefs:
        """Only the objects whose existence reaches `least` are built."""
        born = newborn.build(report, births, log_iota, (self.updater or updater).evaluate,
                             int(self.num_kernels), least, self.seed)
        if not born.count:
            return Beliefs.empty(timestamp)
        times = [report.parts[report.locate(label)[0]].timestamp for label in born.labels.tolist()]
        born = at_birth(born, mover.predictor.transition_model)
        return to_one_time(mover, born, times, timestamp)

    def _initiate_tracks(self, detections: Iterable[Detection], timestamp: datetime.datetime,
                         keywords: dict[str, object]) -> set[Track]:
        updater, tracks = self.updater or InvertibleFlowUpdater(seed=self.seed), set()
        report = Report(self, collect(detections, timestamp, updater.measurement_model),
                        Context(timestamp, self._tiler().angles, keywords))
        born = newborn.build(report, self.evaluate(report, timestamp), np.zeros(report.count),
                             updater.evaluate, int(self.num_kernels), 0.0, self.seed)
        for index, label in enumerate(born.labels.tolist()):
            part, number = report.locate(label)
            detection = report.parts[part].members()[number]
            state = born.state(
                index, BernoulliMixtureStateUpdate, hypothesis=SingleHypothesis(None, detection),
                timestamp=detection.timestamp or timestamp)
            # The count is unique here, and the digest tells one initiator's from another's.
            self._num_started += 1
            digest = zlib.crc32(state._kernels()[1].tobytes())
            tracks.add(Track([state], id=f'{timestamp}/{self._num_started}-{digest:08x}'))
        return tracks

    def join_twins(self, beliefs: Beliefs, declared: Container[int]) -> Beliefs:
        """Apply :attr:`merge_twins` to the objects whose labels are not among the `declared`."""
        return twins.join_twins(beliefs, declared) if self.merge_twins else beliefs

    def refresh(self, beliefs: Beliefs, first_label: int, looks: Sequence[Report]) -> Beliefs:
        """Draw anew, for plain particles born in this scan, the axes that no report has read.

        Resampling leaves few distinct velocities, although nothing has yet been learnt of them.
        """
        if beliefs.are_particles and isinstance(self.birth_density, UniformBirthDensity):
            return newborn.redraw_unread(
                beliefs, first_label, looks, self.birth_density, self.seed)
        return beliefs
