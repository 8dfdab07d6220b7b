"""Two scenarios in which ghosts are common: objects in a plane, heard by pairs of receivers.

One delay puts an object on a curve. A ghost is a track where the curves of different objects
cross. In ``two-pairs``, any two curves cross, and only motion tells a ghost from an object. In
``pod``, the objects are so close together that the further pairs seem to confirm the crossings.
"""
from collections.abc import Iterator
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from ordered_set import OrderedSet
from stonesoup.types.groundtruth import GroundTruthPath, GroundTruthState
from stonesoup.types.state import GaussianState

from ..build import build_tracker
from ..models import DiscreteConstantVelocity
from ..sensor import TDOASensor
from ..tracker import MultisensorTracker
from .data import Delivery
from .planar import Planar
from .scenario import SENSOR_STREAM, SOUND_SPEED, START, STEP, TRUTH_STREAM, accelerate

#: The receivers, in order round a square.
CORNERS = 1000.0 * np.array([[-1, -1], [1, -1], [1, 1], [-1, 1]])
HALF_WIDTH = 750.0  # of the square in which objects are born


@dataclass(frozen=True)
class Delays(Planar):
    """Objects appear in the first half of a run, and end in its last fifth."""

    name: str
    num_pairs: int  #: each is the two ends of one side
    pod_radius: float | None  #: within which all are born. None spreads them everywhere.
    speed_std: float
    num_objects: int = 6
    num_scans: int = 40

    prob_survival: ClassVar = 0.98
    clutter_rate: ClassVar = 2.0  #: for each pair
    noise_std: ClassVar = 1.5e-3
    acceleration_std: ClassVar = 0.1
    birth_velocity_std: ClassVar = 2.0  #: as the trackers are told it

    @property
    def birth(self) -> GaussianState:
        """A Gaussian with the moments of the uniform birth density."""
        variances = [HALF_WIDTH**2 / 3, self.birth_velocity_std**2] * 2
        return GaussianState(np.zeros(4), np.diag(variances), START)

    def birth_grid(self, count: int) -> list[GaussianState]:
        """Return the birth density as `count` by `count` Gaussians."""
        spacing = 2 * HALF_WIDTH / count
        centres = (np.arange(count) + 0.5) * spacing - HALF_WIDTH
        covar = np.diag([spacing / 2, self.birth_velocity_std] * 2)**2
        return [GaussianState([x, 0, y, 0], covar, START) for x in centres for y in centres]

    def motion(self, scale: float = 1) -> DiscreteConstantVelocity:
        return DiscreteConstantVelocity(self.acceleration_std * scale**0.5, num_axes=2)

    def sensors(self, seed: int = 0) -> list[TDOASensor]:
        seeds = np.random.SeedSequence([seed, SENSOR_STREAM]).generate_state(self.num_pairs)
        return [TDOASensor(4, self.position, np.array([[self.noise_std**2]]),
                           CORNERS[[side, (side + 1) % 4]], SOUND_SPEED, seed=int(seeds[side]),
                           prob_detect=self.prob_detect, clutter_rate=self.clutter_rate,
                           name=f'side {side + 1}') for side in range(self.num_pairs)]

    @property
    def clutter_spatial_density(self) -> float:
        return float(self.sensors()[0].clutter_spatial_density)

    def simulate(self, seed: int) -> tuple[list[GroundTruthPath], Iterator[Delivery]]:
        generator = np.random.default_rng([seed, TRUTH_STREAM])
        centre, radius = np.zeros(2), HALF_WIDTH
        if self.pod_radius is not None:
            centre = generator.uniform(-0.5, 0.5, 2) * HALF_WIDTH
            radius = self.pod_radius
        paths = [self._draw_path(centre + generator.uniform(-radius, radius, 2), generator)
                 for _ in range(self.num_objects)]
        return paths, self._reports(paths, self.sensors(seed))

    def _draw_path(self, start: np.ndarray, generator: np.random.Generator) -> GroundTruthPath:
        first = int(generator.integers(self.num_scans // 2 + 1))
        stop = self.num_scans - int(generator.integers(self.num_scans // 5 + 1))
        vector = np.column_stack((start, generator.normal(0, self.speed_std, 2))).ravel()
        matrix = self.motion().matrix(time_interval=STEP)
        path = GroundTruthPath()
        for scan in range(first, stop):
            path.append(GroundTruthState(vector, START + scan * STEP))
            vector = accelerate(matrix @ vector, generator.normal(0, self.acceleration_std, 2))
        return path

    def _reports(self, paths: list[GroundTruthPath],
                 sensors: list[TDOASensor]) -> Iterator[Delivery]:
        """Yield each pair's report by itself, since stock trackers take one sensor at a time."""
        for scan in range(self.num_scans):
            time = START + scan * STEP
            states = [state for path in paths for state in path if state.timestamp == time]
            for sensor in sensors:
                yield time, OrderedSet(sensor.measure(states, timestamp=time))

    def tracker(self) -> MultisensorTracker:
        """Return this package's tracker, told the models and nothing else."""
        return build_tracker(
            self.sensors(), transition_model=self.motion(), birth_rate=self.birth_rate,
            birth_region=[[-HALF_WIDTH, HALF_WIDTH]] * 2, prob_survival=self.prob_survival,
            birth_velocity_std=self.birth_velocity_std, max_history=1)


DELAYS = {'two-pairs': Delays('two-pairs', num_pairs=2, pod_radius=None, speed_std=2.0),
          'pod': Delays('pod', num_pairs=4, pod_radius=50.0, speed_std=0.5)}
