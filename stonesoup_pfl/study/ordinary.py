"""Two everyday scenarios in a plane, made with Stone Soup's own simulators.

In ``linear``, one sensor measures position. In ``radars``, two measure bearing and range.
"""
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import tee
from typing import ClassVar

import numpy as np
from stonesoup.models.measurement import MeasurementModel
from stonesoup.models.measurement.linear import LinearGaussian
from stonesoup.models.measurement.nonlinear import CartesianToBearingRange
from stonesoup.models.transition.linear import (
    CombinedLinearGaussianTransitionModel,
    ConstantVelocity,
)
from stonesoup.simulator.simple import MultiTargetGroundTruthSimulator, SimpleDetectionSimulator
from stonesoup.types.array import StateVector
from stonesoup.types.state import GaussianState

from ..build import build_tracker
from ..sensor import SensorProfile
from ..tracker import MultisensorTracker
from .data import Delivery
from .planar import Planar
from .scenario import START, STEP


@dataclass(frozen=True)
class Ordinary(Planar):
    """Two objects, and more that come and go, seen by a linear sensor or by two radars."""

    name: str
    clutter_rate: float  #: for each sensor
    num_scans: int = 40

    prob_survival: ClassVar = 0.97

    @property
    def birth(self) -> GaussianState:
        return GaussianState(np.zeros(4), np.diag([200.0, 5, 200, 5])**2, START)

    def motion(self, scale: float = 1) -> CombinedLinearGaussianTransitionModel:
        return CombinedLinearGaussianTransitionModel([ConstantVelocity(0.5 * scale)] * 2)

    def sensors(self) -> list[tuple[MeasurementModel, np.ndarray]]:
        """Return each sensor's model, and the box of measurements that its clutter fills."""
        if self.name == 'linear':
            return [(LinearGaussian(4, self.position, 25 * np.eye(2)),
                     np.array([[-600.0, 600.0]] * 2))]
        radars = []
        for east, bearing_of_origin in ((-1000.0, 45), (1000.0, 135)):
            model = CartesianToBearingRange(4, self.position, np.diag([np.radians(0.5), 5])**2,
                                            translation_offset=StateVector([east, -1000.0]))
            bearings = np.radians([bearing_of_origin - 25, bearing_of_origin + 25])
            radars.append((model, np.array([bearings, [800, 2000]])))
        return radars

    @property
    def clutter_spatial_density(self) -> float:
        _, box = self.sensors()[0]  # all the boxes have one size
        return self.clutter_rate / float(np.prod(np.diff(box)))

    def simulate(self, seed: int) -> tuple[MultiTargetGroundTruthSimulator, Iterator[Delivery]]:
        """The simulators draw from numpy's global generator, which a study seeds."""
        truth = MultiTargetGroundTruthSimulator(
            self.motion(), self.birth, STEP, self.num_scans, self.birth_rate,
            1 - self.prob_survival, initial_number_targets=2)
        sensors = self.sensors()

        def scans() -> Iterator[Delivery]:
            # Each pass over the truth makes other objects, so the sensors share one.
            simulators = [
                SimpleDetectionSimulator(steps, model, box, self.prob_detect, self.clutter_rate)
                for steps, (model, box) in zip(tee(truth, len(sensors)), sensors)]
            for reports in zip(*simulators):
                yield from reports

        return truth, scans()

    def tracker(self) -> MultisensorTracker:
        """Return this package's tracker, told the models and nothing else."""
        return build_tracker(
            [SensorProfile(model, self.prob_detect, self.clutter_spatial_density)
             for model, _ in self.sensors()],
            transition_model=self.motion(), birth_density=self.birth, birth_rate=self.birth_rate,
            prob_survival=self.prob_survival, max_history=1)


ORDINARY = {'linear': Ordinary('linear', clutter_rate=5.0),
            'radars': Ordinary('radars', clutter_rate=2.0)}
