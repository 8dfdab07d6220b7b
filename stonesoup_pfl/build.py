"""`build_tracker`, which composes a tracker from a few physical parameters.

Its arguments give the model: the sensors, how objects move and where they appear. The *method* is
the choice of components that do the work. It is our default, or a *preset* from the paper.
"""
import datetime
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from stonesoup.models.clutter import ClutterModel
from stonesoup.models.transition import TransitionModel
from stonesoup.models.transition.linear import (
    CombinedLinearGaussianTransitionModel,
    ConstantVelocity,
)
from stonesoup.types.state import State

from .batch.motion import check_transition_model
from .batch.report import clutter_of
from .birth import UniformBirthDensity
from .dataassociator import SPADataAssociator
from .deleter import ExistenceDeleter
from .hypothesiser import MixtureHypothesiser
from .initiator import PotentialObjectInitiator
from .mixturereducer import KernelReducer, KernelResampler
from .models import DiscreteConstantVelocity, TDOAMeasurementModel
from .predictor import MixturePredictor
from .proposal import BootstrapProposal, EDHProposal, KernelProposal, UnscentedProposal
from .sensor import SensorProfile, TDOASensor
from .support import checks
from .tracker import MultisensorTracker, default_updater
from .types import as_mixture
from .updater import InvertibleFlowUpdater

#: The initiator's properties for a birth region of fewer than three axes. They are below its
#: defaults, but still cut a plane finer than those cut a volume.
PLANAR_INITIATOR = {'num_tiles': 400, 'screen_cells': 200}

#: The paper's flow has 20 steps. We make them grow geometrically.
PAPER_PSEUDO_TIMES = np.geomspace(1e-7, 1, 20)
#: The paper's threshold for pruning, which suits the two rates below it.
PAPER_PRUNE_THRESHOLD = 1e-4
PAPER_BIRTH_RATE = 0.05
PAPER_CLUTTER_RATE = 5.0
#: A lower threshold costs time in proportion to the clutter. So clutter lowers it only above this
#: many false alarms in a report.
HEAVY_CLUTTER_RATE = 50
MIN_CLUTTER_RATE = 1e-9  # so that a sensor without clutter causes no division by zero
#: Kernels and pairings are thinned at a probability this many times below that of pruning.
THINNING_RATIO = 10


class Preset(NamedTuple):
    """One of the paper's trackers, as its proposals and its numbers of particles.

    An object is *newborn* in the scan that starts it, and a *legacy* object from then on. A
    proposal is ``'flow'``, ``'unscented'`` or ``'bootstrap'``.
    """

    newborn_proposal: str  #: The proposal for newborn objects.
    newborn_particles: int  #: The number of particles for each kernel of a newborn object.
    legacy_proposal: str  #: The proposal for legacy objects.
    legacy_particles: int  #: The number of particles for each kernel of a legacy object.
    #: The number of kernels for each object. 0 means plain particles, and the numbers of
    #: particles are then for a whole object.
    num_kernels: int = 100


#: The paper's trackers, with its budgets.
PRESETS = {
    'SPA-PF': Preset('flow', 500, 'flow', 30),
    'SPA-PF-H': Preset('flow', 500, 'bootstrap', 30),
    'SPA-UT': Preset('unscented', 500, 'unscented', 30),
    'SPA-UT-1': Preset('unscented', 4000, 'unscented', 250),
    'SPA-UT-2': Preset('unscented', 6000, 'unscented', 30),
    'SPA-PM': Preset('bootstrap', 1_000_000, 'bootstrap', 60_000, 0),
}


class _Method(NamedTuple):
    """The properties of a tracker, and of its initiator, that do not describe the model."""

    tracker_properties: dict[str, object]
    initiator_properties: Mapping[str, object]


def build_tracker(sensors: Sequence[SensorProfile | TDOASensor], *,
                  birth_region: ArrayLike | None = None, acceleration_std: float | None = None,
                  birth_velocity_std: float | None = None,
                  transition_model: TransitionModel | None = None,
                  birth_density: UniformBirthDensity | State | None = None,
                  birth_rate: float = 0.05, prob_survival: float = 0.95,
                  scan_interval: float | None = None, preset: str | Preset | None = None,
                  seed: int | None = 0, prune_threshold: float | None = None,
                  initial_objects: float = 0.0, **properties: object) -> MultisensorTracker:
    """Build a :class:`MultisensorTracker`, from how its objects move and where they appear.

    With `birth_region`, `acceleration_std` and `birth_velocity_std`, objects have a nearly
    constant velocity, and the state is (x, vx, y, vy[, z, vz]). For anything else, give
    `transition_model` and `birth_density`.

    Parameters
    ----------
    sensors
        A :class:`TDOASensor` or :class:`SensorProfile` for every sensor.
    birth_region
        ``[low, high]`` on each axis, where objects may appear.
    acceleration_std
        Standard deviation of the acceleration, which is constant over a scan.
    birth_velocity_std
        Standard deviation of a new object's velocity on each axis.
    transition_model
        Any model with Gaussian noise, in place of `acceleration_std`.
    birth_density
        A :class:`UniformBirthDensity`, or a Gaussian, mixture or particle state, in place of
        `birth_region` and `birth_velocity_std`.
    birth_rate
        Mean number of new objects in a scan.
    prob_survival
        Probability that an object lasts for a scan.
    scan_interval
        The seconds that `prob_survival` is for, if scans are uneven. Where sensors have a
        ``report_interval``, the longest is the default here, and `acceleration_std` is for it too.
    preset
        A name in :data:`PRESETS`, or a :class:`Preset`, in place of the default method.
    seed
        Seed of every component.
    prune_threshold
        Potential objects less likely than this are dropped. By default 1e-4, and less where a low
        birth rate or heavy clutter would start every object close to that.
    initial_objects
        Mean number of objects that are there already at the first scan.
    properties
        Further properties of :class:`MultisensorTracker`, such as ``detector``.
    """
    sensors = list(sensors)
    report_interval = _longest_report_interval(sensors)
    if transition_model is not None:
        check_transition_model(transition_model)
        if acceleration_std is not None:
            raise TypeError('give acceleration_std or a transition_model, not both')
    if birth_density is None:
        birth_density = _uniform_births(birth_region, birth_velocity_std, transition_model)
    elif birth_region is not None or birth_velocity_std is not None:
        raise TypeError('give birth_region and birth_velocity_std, or a birth_density, not both')
    ndim = _num_dimensions(birth_density)
    if transition_model is None:
        transition_model = _constant_velocity(acceleration_std, ndim, report_interval)
    if transition_model.ndim_state != ndim:
        raise ValueError(f'the birth_density has {ndim} dimensions, but the transition_model has '
                         f'{transition_model.ndim_state}')

    if prune_threshold is None:
        threshold = _default_threshold(sensors, checks.non_negative('birth_rate', birth_rate))
    else:
        threshold = checks.probability('prune_threshold', prune_threshold)
    min_probability = threshold / THINNING_RATIO
    if isinstance(preset, str):
        preset = _preset_named(preset)
    if preset:
        method = _preset_method(preset, min_probability, seed)
    else:
        method = _default_method(birth_density, min_probability, seed)
    survival_interval = report_interval
    if scan_interval is not None:
        survival_interval = datetime.timedelta(
            seconds=checks.positive('scan_interval', scan_interval))

    components = {
        'predictor': MixturePredictor(transition_model, prob_survival=prob_survival,
                                      survival_interval=survival_interval, seed=seed),
        'initiator': PotentialObjectInitiator(birth_density, birth_rate, seed=seed,
                                              initial_objects=initial_objects,
                                              **method.initiator_properties),
        'deleter': ExistenceDeleter(threshold),
        'pruner': ExistenceDeleter(threshold)}  # in case `properties` has a deleter
    return MultisensorTracker(
        sensors=sensors, **(components | method.tracker_properties | properties))


def _longest_report_interval(
        sensors: Sequence[SensorProfile | TDOASensor]) -> datetime.timedelta | None:
    intervals = [getattr(sensor, 'report_interval', None) for sensor in sensors]
    return max((interval for interval in intervals if interval), default=None)


def _required_std(name: str, value: float | None, alternative: str) -> float:
    if value is None:
        raise TypeError(f'build_tracker needs {name}, or a {alternative}')
    return checks.non_negative(name, value)


def _uniform_births(region: ArrayLike | None, velocity_std: float | None,
                    motion: TransitionModel | None) -> UniformBirthDensity:
    """Return a density that is uniform over the region, for a state (x, vx, y, vy, ...)."""
    if region is None:
        raise TypeError('build_tracker needs birth_region, or a birth_density')
    limits = checks.intervals('birth_region', region)
    ndim = 2 * len(limits)
    if motion is not None and motion.ndim_state != ndim:
        raise ValueError(f'birth_region is for a state of {ndim} dimensions, but the '
                         f'transition_model has {motion.ndim_state}: give a birth_density instead')
    std = _required_std('birth_velocity_std', velocity_std, 'birth_density')
    position_axes = tuple(range(0, ndim, 2))
    return UniformBirthDensity(limits, position_axes, (std,) * len(limits))


def _num_dimensions(density: UniformBirthDensity | State) -> int:
    if isinstance(density, UniformBirthDensity):
        return density.ndim
    return as_mixture(density).ndim


def _constant_velocity(acceleration_std: float | None, ndim: int,
                       report_interval: datetime.timedelta | None) -> TransitionModel:
    std = _required_std('acceleration_std', acceleration_std, 'transition_model')
    if ndim % 2:
        raise ValueError(f'the birth_density has {ndim} dimensions, which are not pairs of a '
                         'position and a velocity: give a transition_model')
    if report_interval is None:
        return DiscreteConstantVelocity(std, num_axes=ndim // 2)
    # Each object is then reported at its own times, so more objects mean shorter steps. Noise in
    # continuous time adds up to the same, however the steps fall.
    diffusion = std**2 * report_interval.total_seconds()
    return CombinedLinearGaussianTransitionModel(
        [ConstantVelocity(diffusion) for _ in range(ndim // 2)])


def _default_threshold(sensors: Sequence[SensorProfile | TDOASensor], birth_rate: float) -> float:
    """Return the paper's threshold for pruning, lowered where new objects start less likely.

    A new object's existence is in proportion to the birth rate over the clutter rate. If it
    started close to the threshold, it would be pruned before a second detection could help it.
    """
    clutter_rate = _mean_clutter_rate(sensors)
    birth_factor = (birth_rate or 1) / PAPER_BIRTH_RATE  # a rate of 0 lowers nothing
    light_clutter_factor = max(1, PAPER_CLUTTER_RATE / clutter_rate)
    heavy_clutter_factor = min(1, HEAVY_CLUTTER_RATE / clutter_rate)
    scale = min(1, birth_factor * light_clutter_factor) * heavy_clutter_factor
    return PAPER_PRUNE_THRESHOLD * float(f'{scale:.2g}')  # to two significant digits


def _mean_clutter_rate(sensors: Sequence[SensorProfile | TDOASensor]) -> float:
    """Return the false alarms in a report, as a mean over the sensors for which that is known."""
    rates = []
    for sensor in sensors:
        model = getattr(sensor, 'measurement_model', None)
        clutter = clutter_of(sensor) if hasattr(sensor, 'clutter_spatial_density') else None
        if isinstance(clutter, ClutterModel):
            rates.append(clutter.clutter_rate)
        elif isinstance(model, TDOAMeasurementModel) and isinstance(clutter, int | float):
            volume = np.prod(2 * model.max_delays)
            rates.append(clutter * volume)
    if not rates:
        return PAPER_CLUTTER_RATE
    return max(float(np.mean(rates)), MIN_CLUTTER_RATE)


def _default_method(birth_density: UniformBirthDensity | State, min_probability: float,
                    seed: int | None) -> _Method:
    updater = default_updater(seed)
    updater.min_probability = min_probability
    tracker_properties: dict[str, object] = {
        'updater': updater,
        'data_associator': SPADataAssociator(MixtureHypothesiser(min_probability=min_probability)),
        'reducer': KernelReducer(seed=seed)}
    is_planar = isinstance(birth_density, UniformBirthDensity) and len(birth_density.region) < 3
    return _Method(tracker_properties, PLANAR_INITIATOR if is_planar else {})


def _preset_named(name: str) -> Preset:
    if name not in PRESETS:
        raise ValueError(f'preset must be one of {", ".join(PRESETS)}, not {name!r}')
    return PRESETS[name]


def _preset_method(preset: Preset, min_probability: float, seed: int | None) -> _Method:
    """Return the paper's method, in which everything that we have added is turned off."""
    has_kernels = bool(preset.num_kernels)
    if has_kernels:
        num_tiles = num_kernels = preset.num_kernels
    else:
        num_tiles, num_kernels = preset.newborn_particles, preset.legacy_particles

    def make_updater(proposal: str, num_particles: int) -> InvertibleFlowUpdater:
        return InvertibleFlowUpdater(
            proposal=_paper_proposal(proposal), num_particles=num_particles, shrinkage=0.0,
            adaptive=False, seed=seed, pool_associations=has_kernels)

    legacy_updater = make_updater(preset.legacy_proposal, preset.legacy_particles)
    legacy_updater.min_probability = min_probability
    hypothesiser = MixtureHypothesiser(
        max_nonlinearity=None, max_pairs=None, min_probability=min_probability)
    return _Method(
        tracker_properties={
            'updater': legacy_updater,
            'data_associator': SPADataAssociator(hypothesiser, max_exact=0),
            'reducer': KernelResampler(num_kernels, seed=seed),
            'ghost_resolver': None},
        initiator_properties={
            'updater': make_updater(preset.newborn_proposal, preset.newborn_particles),
            'representation': 'samples' if has_kernels else 'particles',
            'discount_misses': False,
            'merge_twins': False,
            'num_tiles': num_tiles,
            'num_kernels': num_kernels})


def _paper_proposal(name: str) -> KernelProposal:
    if name == 'flow':
        return EDHProposal(pseudo_times=PAPER_PSEUDO_TIMES.copy(), widen=False)
    if name == 'unscented':
        return UnscentedProposal()
    if name == 'bootstrap':
        return BootstrapProposal()
    raise ValueError(f"a proposal must be 'flow', 'unscented' or 'bootstrap', not {name!r}")
