"""Two everyday scenarios in a plane, from Stone Soup's own simulators."""
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import chain, tee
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
from .data import Part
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
        """Each one's model, and the box of measurements that its clutter fills."""
        if self.name == 'linear':
            return [(LinearGaussian(4, self.position, 25 * np.eye(2)),
                     np.array([[-600.0, 600.0]] * 2))]
        return [(CartesianToBearingRange(4, self.position, np.diag([np.radians(0.5), 5])**2,
                                         translation_offset=StateVector([east, -1000.0])),
                 np.array([np.radians([bearing - 25, bearing + 25]), [800, 2000]]))
                for east, bearing in ((-1000.0, 45), (1000.0, 135))]

    @property
    def clutter_spatial_density(self) -> float:
        return self.clutter_rate / float(np.prod(np.diff(self.sensors()[0][1])))

    def simulate(self, seed: int) -> tuple[MultiTargetGroundTruthSimulator, Iterator[Part]]:
        """They draw from numpy's global generator, which a study seeds."""
        truth = MultiTargetGroundTruthSimulator(
            self.motion(), self.birth, STEP, self.num_scans, self.birth_rate,
            1 - self.prob_survival, initial_number_targets=2)
        sensors = self.sensors()

        def scans() -> Iterator[Part]:
            yield from chain.from_iterable(zip(*(
                SimpleDetectionSimulator(steps, model, box, self.prob_detect, self.clutter_rate)
                for steps, (model, box) in zip(tee(truth, len(sensors)), sensors))))

        return truth, scans()

    def tracker(self) -> MultisensorTracker:
        """Ours, told the models and nothing else."""
        return build_tracker(
            [SensorProfile(model, self.prob_detect, self.clutter_spatial_density)
             for model, _ in self.sensors()],
            transition_model=self.motion(), birth_density=self.birth, birth_rate=self.birth_rate,
            prob_survival=self.prob_survival, max_history=1)


ORDINARY = {'linear': Ordinary('linear', 5.0), 'radars': Ordinary('radars', 2.0)}
