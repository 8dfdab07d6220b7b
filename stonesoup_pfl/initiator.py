"""The initiator, which starts a potential object from each detection.

It holds the settings, and calls `filtering` and `trajectory.review` for the work. In each scan, a
tracker calls `look_ahead` first; then `evaluate` and `initiate` for each report; and `join_twins`,
`review` and `refresh` on the objects that these have started.
"""
import datetime
import zlib
from collections.abc import Container, Hashable, Iterable, Sequence
from functools import partial
from typing import Any, NamedTuple, overload

import numpy as np
from stonesoup.initiator.base import Initiator
from stonesoup.types.detection import Detection
from stonesoup.types.hypothesis import SingleHypothesis
from stonesoup.types.state import ParticleState, State
from stonesoup.types.track import Track

from .batch.beliefs import Beliefs
from .batch.calling import Context, inherits
from .batch.clutter import ClutterDensity
from .batch.fingerprint import fingerprint
from .batch.measurements import collect
from .batch.modes import split_newborns_by_mode
from .batch.motion import Mover
from .batch.moves import to_one_time
from .batch.report import ProbDetect, Report
from .birth import UniformBirthDensity
from .core.jit import Array
from .filtering import births as newborn
from .filtering import crowding, duplicates, screen
from .filtering.birth_plan import BirthIntensity, BirthPlan
from .filtering.births import Births
from .filtering.marginals import Marginals
from .filtering.progress import ScanInProgress
from .filtering.screen_cells import cut_into_cells
from .filtering.screen_grid import Grid
from .filtering.tiles import Tiler
from .sensor import check_detection_parameters
from .support import checks
from .support.properties import Property
from .trajectory import review
from .trajectory.population import Population
from .types import BernoulliMixtureStateUpdate, as_mixture
from .updater import InvertibleFlowUpdater

#: The audibility of objects that never fall silent.
NO_GROUPS = np.empty(0)
#: The properties of a state that do not bear on its density.
IGNORED_PROPERTIES = ('hypothesis', 'prior', 'transition_model', 'parent', 'particle_list')


class _Layout(NamedTuple):
    """The birth density as tiles and as cells. Both are dear to make, so they are kept."""

    key: Hashable  # of all the settings that they follow from
    tiler: Tiler
    grids: dict[tuple[int, ...], Grid | None]  # by the axes that their cells divide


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
        doc='Join two undeclared objects whose densities coincide. They are duplicates of one '
            'object, and apart they are declared late, or both. New objects that can be '
            'reviewed are left to the review, which tells duplicates from two close objects. '
            'The paper does neither.')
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
    _property_review_kernels = 200
    _property_screen_cells = 500
    _property_initial_objects = 0.0
    _num_started = 0  # tracks, outside a tracker

    _cached_layout: _Layout | None = None

    def __init__(self, *args: object, **kwargs: object) -> None:
        super().__init__(*args, **kwargs)
        checks.non_negative('birth_rate', self.birth_rate)
        checks.non_negative('initial_objects', self.initial_objects)
        checks.kind('updater', self.updater, (InvertibleFlowUpdater, type(None)),
                    'an InvertibleFlowUpdater')
        checks.whole_number('num_kernels', self.num_kernels)
        checks.whole_number('num_tiles', self.num_tiles)
        checks.whole_number('review_kernels', self.review_kernels, 0)
        checks.whole_number('screen_cells', self.screen_cells, 0)
        checks.positive_probability('prob_gate', self.prob_gate)
        checks.seed(self.seed)
        check_detection_parameters(self.prob_detect, self.clutter_spatial_density)
        if self.representation not in ('tiles', 'samples', 'particles'):
            raise ValueError("representation must be 'tiles', 'samples' or 'particles', "
                             f'not {self.representation!r}')
        self._layout()  # which checks the birth density

    def __getstate__(self) -> dict[str, object]:
        # `_memo` is what version 1 kept its tiles in.
        return {name: value for name, value in vars(self).items()
                if name not in ('_cached_layout', '_memo')}

    def _layout(self) -> _Layout:
        """The cached layout, made anew if a setting has changed or the density has been edited."""
        density = getattr(self.birth_density, 'state', self.birth_density)
        ignored: tuple[str, ...] = IGNORED_PROPERTIES
        if isinstance(density, ParticleState):
            ignored += ('weight',)  # which only repeats its `log_weight`
        key = (fingerprint(density, ignored), self.representation, self.num_tiles, self.seed,
               self.screen_cells)
        if self._cached_layout is None or self._cached_layout.key != key:
            if not isinstance(density, UniformBirthDensity):
                density = as_mixture(density)
            tiler = Tiler(density, self.representation, self.num_tiles, self.seed)
            self._cached_layout = _Layout(key, tiler, {})
        return self._cached_layout

    @property
    def intensity(self) -> BirthIntensity:
        """The birth density and its rates, in the internal form that a tracker works with."""
        return BirthIntensity(self._layout().tiler, self.birth_rate, self.initial_objects)

    def _grid(self, reports: Sequence[Report]) -> Grid | None:
        """The grid to screen these reports on, or None if cells cannot follow the density."""
        _, tiler, grids = self._layout()
        axes = screen.searched_axes(tiler.density, reports)
        if axes not in grids:
            cells = cut_into_cells(tiler.density, axes, self.screen_cells)
            grids[axes] = None if cells is None else Grid(cells)
        return grids[axes]

    def evaluate(self, look: Report, timestamp: datetime.datetime, earlier: Sequence[Report] = (),
                 audibility: Array = NO_GROUPS, least: float = 0.0) -> Births:
        """Weigh a new object against clutter, for each detection of one sensor's report, `look`.

        `earlier` are the reports before it in this scan, and `audibility` is a new object's to
        each group of sensors. If no detection's ratio can reach `least`, all are given as 0.
        """
        if not self.discount_misses:
            earlier = ()
        intensity = self.intensity
        return newborn.weigh(
            look, partial(intensity.tiler.tiling, timestamp=timestamp),
            intensity.unit_rate * look.undetected_ratio, float(self.prob_gate), earlier,
            audibility, least)

    def look_ahead(self, scan: ScanInProgress, reports: Sequence[Report], audibility: Array,
                   min_existence: float) -> BirthPlan:
        """Prepare a scan's `reports` for births, before the tracker applies the first of them.

        Each gets the intensity of the objects that are still undetected. The screen then marks
        the detections whose new object would end the scan under `min_existence`.
        """
        intensity = self.intensity
        undetected = None
        if self.discount_misses or (scan.is_first and self.initial_objects):
            undetected = intensity.undetected(scan.undetected, audibility, scan.is_first)
            for report in reports:
                report.undetected_ratio = undetected.ratio_in_view(report)
        all_reports = [*scan.reports, *reports]  # with those of earlier deliveries
        crowded = crowding.first_crowded(all_reports, scan.predicted, intensity.unit_rate)
        if crowded is not None or not self._can_review(all_reports, intensity):
            return BirthPlan(undetected, crowded)
        hypotheses = self._screen(scan, all_reports, intensity, audibility, min_existence)
        return BirthPlan(undetected, is_reviewed=True, hypotheses=hypotheses)

    def _can_review(self, reports: Sequence[Report], intensity: BirthIntensity) -> bool:
        return (self.representation == 'tiles' and self.review_kernels > 0
                and review.is_possible(reports) and not intensity.tiler.has_particles)

    def _screen(self, scan: ScanInProgress, reports: Sequence[Report], intensity: BirthIntensity,
                audibility: Array, min_existence: float) -> screen.BirthHypotheses:
        """Mark the detections that are screened out, and return the hypotheses for the review."""
        if scan.previous is None or not self.screen_cells:
            return screen.BirthHypotheses()
        if not min_existence or not intensity.unit_rate:  # no birth is pruned, or there is none
            return screen.BirthHypotheses()
        if not inherits(self, PotentialObjectInitiator, 'evaluate', 'initiate'):
            return screen.BirthHypotheses()  # an override may allow births that it would not find
        grid = self._grid(reports)
        if grid is None or not screen.is_possible(reports, scan.predicted, grid):
            return screen.BirthHypotheses()
        rate = intensity.unit_rate * max([report.undetected_ratio for report in reports])
        is_screened_out, hypotheses = screen.screen(
            reports, grid, scan.predicted, rate, audibility, min_existence, scan.mover)
        screen.mark(reports, is_screened_out, len(scan.reports), scan.turn)
        return hypotheses

    def review(self, beliefs: Beliefs, scan: ScanInProgress, population: Population,
               min_existence: float) -> tuple[Beliefs, list[Marginals]]:
        """Search again for the new objects that may be real, with all the reports together.

        Returns the beliefs, and the association probabilities of the scan's reports. An object is
        pruned under `min_existence`.
        """
        if not scan.birth_plan.is_reviewed:
            return beliefs, scan.marginals
        return review.review(
            beliefs, scan.marginals, scan.labels_born, scan.birth_plan.hypotheses,
            population._replace(birth_rate=self.intensity.unit_rate), scan.mover.predictor,
            int(self.review_kernels), min_existence)

    @overload
    def initiate(self, detections: Report, timestamp: datetime.datetime, *, births: Births,
                 log_iota: Array, updater: InvertibleFlowUpdater, mover: Mover,
                 least: float) -> Beliefs: ...

    @overload
    def initiate(self, detections: Iterable[Detection], timestamp: datetime.datetime,
                 **kwargs: object) -> set[Track]: ...

    def initiate(self, detections: Report | Iterable[Detection], timestamp: datetime.datetime,
                 **kwargs: Any) -> Beliefs | set[Track]:
        """Start a track from each detection that the birth density can explain, at its time.

        Further keywords go to the measurement models. The tracker passes one sensor's report, and
        gets the beliefs of the new objects, labelled by their detection.
        """
        if isinstance(detections, Report):
            return self._initiate_beliefs(detections, timestamp, **kwargs)
        return self._initiate_tracks(detections, timestamp, kwargs)

    def _initiate_beliefs(self, report: Report, timestamp: datetime.datetime, *, births: Births,
                          log_iota: Array, updater: InvertibleFlowUpdater, mover: Mover,
                          least: float) -> Beliefs:
        """Build the objects whose existence is above `least`, and move them to `timestamp`."""
        born = newborn.build(report, births, log_iota, (self.updater or updater).evaluate,
                             int(self.num_kernels), least, self.seed)
        if not born.count:
            return Beliefs.empty(timestamp)
        times = []
        for detection in born.labels.tolist():
            part, _ = report.locate(detection)
            times.append(report.parts[part].timestamp)
        born = split_newborns_by_mode(born, mover.predictor.transition_model)
        return to_one_time(mover, born, times, timestamp)

    def _initiate_tracks(self, detections: Iterable[Detection], timestamp: datetime.datetime,
                         keywords: dict[str, object]) -> set[Track]:
        updater = self.updater or InvertibleFlowUpdater(seed=self.seed)
        report = Report(self, collect(detections, timestamp, updater.measurement_model),
                        Context(timestamp, self.intensity.tiler.angles, keywords))
        log_iota = np.zeros(report.count)  # no known object competes for the detections
        born = newborn.build(report, self.evaluate(report, timestamp), log_iota, updater.evaluate,
                             int(self.num_kernels), 0.0, self.seed)
        tracks = set()
        for index, label in enumerate(born.labels.tolist()):
            part, number = report.locate(label)
            detection = report.parts[part].members()[number]
            state = born.state(
                index, BernoulliMixtureStateUpdate, hypothesis=SingleHypothesis(None, detection),
                timestamp=detection.timestamp or timestamp)
            # The count is unique here, and the digest tells one initiator's from another's.
            self._num_started += 1
            _, means, _ = state._kernels()
            digest = zlib.crc32(means.tobytes())
            tracks.add(Track([state], id=f'{timestamp}/{self._num_started}-{digest:08x}'))
        return tracks

    def join_twins(self, beliefs: Beliefs, declared: Container[int]) -> Beliefs:
        """Apply :attr:`merge_twins` to the objects whose labels are not among the `declared`."""
        return duplicates.join_duplicates(beliefs, declared) if self.merge_twins else beliefs

    def refresh(self, beliefs: Beliefs, first_label: int, looks: Sequence[Report]) -> Beliefs:
        """Draw anew, for plain particles born in this scan, the axes that no report has read.

        Resampling leaves few distinct velocities, although nothing has yet been learnt of them.
        The new objects have the labels from `first_label` on, and `looks` are the scan's reports.
        """
        if beliefs.are_particles and isinstance(self.birth_density, UniformBirthDensity):
            return newborn.redraw_unread_axes(
                beliefs, first_label, looks, self.birth_density, self.seed)
        return beliefs
