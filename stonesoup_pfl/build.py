"""The usual tracker from a few physical figures, and the paper's six as presets."""
import datetime
from collections.abc import Sequence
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
from .tracker import MultisensorTracker, _default_updater
from .types import as_mixture
from .updater import InvertibleFlowUpdater

#: These cut a plane finer than the initiator's defaults cut a volume.
IN_A_PLANE = {'num_tiles': 400, 'screen_cells': 200}


class Preset(NamedTuple):
    """One of the paper's trackers: a proposal and a number of particles for each kernel."""

    newborn_proposal: str
    newborn_particles: int
    legacy_proposal: str
    legacy_particles: int
    num_kernels: int = 100  #: 0 means plain particles, and then the counts are for an object


#: The paper's trackers, with its budgets.
PRESETS = {
    'SPA-PF': Preset('flow', 500, 'flow', 30),
    'SPA-PF-H': Preset('flow', 500, 'bootstrap', 30),
    'SPA-UT': Preset('unscented', 500, 'unscented', 30),
    'SPA-UT-1': Preset('unscented', 4000, 'unscented', 250),
    'SPA-UT-2': Preset('unscented', 6000, 'unscented', 30),
    'SPA-PM': Preset('bootstrap', 1_000_000, 'bootstrap', 60_000, 0),
}


def _proposal(name: str) -> KernelProposal:
    if name == 'flow':  # the paper's 20 steps, which we make grow geometrically
        return EDHProposal(pseudo_times=np.geomspace(1e-7, 1, 20), widen=False)
    if name not in ('unscented', 'bootstrap'):
        raise ValueError(f"a proposal must be 'flow', 'unscented' or 'bootstrap', not {name!r}")
    return UnscentedProposal() if name == 'unscented' else BootstrapProposal()


def _published(preset: Preset, seed: int | None) -> tuple[dict, dict]:
    """The arguments of the tracker, and of its initiator."""
    def updater(name: str, count: int) -> InvertibleFlowUpdater:
        return InvertibleFlowUpdater(
            proposal=_proposal(name), num_particles=count, shrinkage=0.0, adaptive=False,
            seed=seed, pool_associations=bool(preset.num_kernels))

    kernels = preset.num_kernels
    tracker = {
        'updater': updater(preset.legacy_proposal, preset.legacy_particles),
        'data_associator': SPADataAssociator(
            MixtureHypothesiser(max_nonlinearity=None, max_pairs=None), max_exact=0),
        'reducer': KernelResampler(kernels or preset.legacy_particles, seed=seed),
        'ghost_resolver': None}
    initiator = {
        'updater': updater(preset.newborn_proposal, preset.newborn_particles),
        'representation': 'samples' if kernels else 'particles', 'discount_misses': False,
        'merge_twins': False,
        'num_tiles': kernels or preset.newborn_particles,
        'num_kernels': kernels or preset.legacy_particles}
    return tracker, initiator


def _usual_threshold(sensors: Sequence[SensorProfile | TDOASensor], birth_rate: float) -> float:
    """The paper's 1e-4 suits new objects that start at its 0.05 births to 5 false alarms."""
    rates = []
    for sensor in sensors:
        model = getattr(sensor, 'measurement_model', None)
        density = clutter_of(sensor) if hasattr(sensor, 'clutter_spatial_density') else None
        if isinstance(density, ClutterModel):
            rates.append(density.clutter_rate)
        elif isinstance(model, TDOAMeasurementModel) and isinstance(density, int | float):
            rates.append(density * np.prod(2 * model.max_delays))
    clutter = max(float(np.mean(rates)), 1e-9) if rates else 5.0
    # Keeping more costs time in proportion to the clutter, so up to 50 that is left as it is.
    scale = min(1, (birth_rate or 1) / 0.05 * max(1, 5 / clutter)) * min(1, 50 / clutter)
    return 1e-4 * float(f'{scale:.2g}')


def _needed(name: str, value: float | None, instead: str) -> float:
    if value is None:
        raise TypeError(f'build_tracker needs {name}, or a {instead}')
    return checks.non_negative(name, value)


def _box(region: ArrayLike | None, velocity_std: float | None,
         motion: TransitionModel | None) -> UniformBirthDensity:
    if region is None:
        raise TypeError('build_tracker needs birth_region, or a birth_density')
    rows = checks.intervals('birth_region', region)
    if motion is not None and motion.ndim_state != 2 * len(rows):
        raise ValueError(f'birth_region is for a state of {2 * len(rows)} dimensions, but the '
                         f'transition_model has {motion.ndim_state}: give a birth_density instead')
    return UniformBirthDensity(
        rows, tuple(range(0, 2 * len(rows), 2)),
        (_needed('birth_velocity_std', velocity_std, 'birth_density'),) * len(rows))


def _steady_motion(acceleration_std: float | None, ndim: int,
                   report_interval: datetime.timedelta | None) -> TransitionModel:
    std = _needed('acceleration_std', acceleration_std, 'transition_model')
    if ndim % 2:
        raise ValueError(f'the birth_density has {ndim} dimensions, which are not pairs of a '
                         'position and a velocity: give a transition_model')
    if report_interval is None:
        return DiscreteConstantVelocity(std, num_axes=ndim // 2)
    # More objects then mean shorter steps, and the noise must not depend on that.
    return CombinedLinearGaussianTransitionModel(
        [ConstantVelocity(std**2 * report_interval.total_seconds()) for _ in range(ndim // 2)])


def build_tracker(sensors: Sequence[SensorProfile | TDOASensor], *,
                  birth_region: ArrayLike | None = None, acceleration_std: float | None = None,
                  birth_velocity_std: float | None = None,
                  transition_model: TransitionModel | None = None,
                  birth_density: UniformBirthDensity | State | None = None,
                  birth_rate: float = 0.05, prob_survival: float = 0.95,
                  scan_interval: float | None = None, preset: str | Preset | None = None,
                  seed: int | None = 0, prune_threshold: float | None = None,
                  initial_objects: float = 0.0, **properties: object) -> MultisensorTracker:
    """A tracker, from how its objects move and where they appear.

    With the three figures, objects have a nearly constant velocity, and the state is
    (x, vx, y, vy[, z, vz]). For anything else, give `transition_model` and `birth_density`.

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
    intervals = [getattr(sensor, 'report_interval', None) for sensor in sensors]
    report_interval = max(filter(None, intervals), default=None)
    if transition_model is not None:
        check_transition_model(transition_model)
        if acceleration_std is not None:
            raise TypeError('give acceleration_std or a transition_model, not both')
    if birth_density is None:
        birth_density = _box(birth_region, birth_velocity_std, transition_model)
    elif birth_region is not None or birth_velocity_std is not None:
        raise TypeError('give birth_region and birth_velocity_std, or a birth_density, not both')
    ndim = (birth_density if isinstance(birth_density, UniformBirthDensity)
            else as_mixture(birth_density)).ndim
    motion = transition_model or _steady_motion(acceleration_std, ndim, report_interval)
    if motion.ndim_state != ndim:
        raise ValueError(f'the birth_density has {ndim} dimensions, but the transition_model has '
                         f'{motion.ndim_state}')
    if isinstance(preset, str):
        if preset not in PRESETS:
            raise ValueError(f'preset must be one of {", ".join(PRESETS)}, not {preset!r}')
        preset = PRESETS[preset]
    components, birth = _published(preset, seed) if preset else (
        {'updater': _default_updater(seed),
         'data_associator': SPADataAssociator(MixtureHypothesiser()),
         'reducer': KernelReducer(seed=seed)}, {})
    if not preset and isinstance(birth_density, UniformBirthDensity) and len(
            birth_density.region) < 3:
        birth = IN_A_PLANE
    threshold = (_usual_threshold(sensors, checks.non_negative('birth_rate', birth_rate))
                 if prune_threshold is None else
                 checks.probability('prune_threshold', prune_threshold))
    components['deleter'] = ExistenceDeleter(threshold)
    components['pruner'] = ExistenceDeleter(threshold)  # in case `properties` has a deleter
    for thinner in (components['updater'], components['data_associator'].hypothesiser):
        thinner.min_probability = threshold / 10
    interval = report_interval if scan_interval is None else datetime.timedelta(
        seconds=checks.positive('scan_interval', scan_interval))
    components['predictor'] = MixturePredictor(
        motion, prob_survival=prob_survival, survival_interval=interval, seed=seed)
    components['initiator'] = PotentialObjectInitiator(
        birth_density, birth_rate, seed=seed, initial_objects=initial_objects, **birth)
    return MultisensorTracker(sensors=sensors, **(components | properties))
