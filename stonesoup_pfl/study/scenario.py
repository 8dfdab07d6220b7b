"""The paper's scenario, as Stone Soup ground truth and detections."""
import datetime
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import combinations
from typing import Any, ClassVar

import numpy as np
from stonesoup.types.detection import Detection
from stonesoup.types.groundtruth import GroundTruthPath, GroundTruthState

from ..build import build_tracker
from ..models import DiscreteConstantVelocity
from ..sensor import TDOASensor
from ..support import checks
from ..tracker import MultisensorTracker

START = datetime.datetime(2020, 1, 1)
STEP = datetime.timedelta(seconds=1)
POSITION, CUTOFF = (0, 2, 4), 50.0
SOUND_SPEED = 1500.0
# The paper gives the arrays' places, but not their shapes. These are the surveyed shapes of the
# east and west arrays of the deployment SOCAL_E_63, in metres.
FIRST_ARRAY = (519.0, 137.0, -1300.0)
SHAPES = (((0, 0, 0), (0.521, -0.124, -0.811), (-0.460, -0.358, -0.796), (-0.139, 0.610, -0.767)),
          ((0, 0, 0), (0.643, 0.092, -0.789), (-0.141, -0.554, -0.786), (-0.321, 0.420, -0.800)))
#: What the paper tells every tracker, as settings of `stonesoup-pfl track`.
BIRTH_AND_DEATH: dict[str, Any] = {
    'prob_survival': 0.95, 'birth_rate': 0.05, 'birth_velocity_std': 5**0.5,
    'birth_region': [[-1000.0, 1000.0], [-1000.0, 1000.0], [-1500.0, -500.0]]}
POD, CYCLE, LIFE = 8, 200, 130


@dataclass(frozen=True)
class Scenario:
    """Objects that appear close together, heard by arrays of four hydrophones.

    The defaults are the paper's: eight objects appear at scans 1, 10, 20, ... 70, each 50 m from
    the last, and their final scans are 130, 140, ... 200. A scan lasts one second.

    The last three fields scale it. Each further eight objects are a pod that starts elsewhere.
    Arrays are spread round a circle. After 200 scans, the whole begins again with new objects.
    """

    acceleration_std: float = 0.1
    noise_std: float = 1e-6
    clutter_rate: float = 5.0
    prob_detect: float = 0.9
    num_objects: int = 8
    num_arrays: int = 2
    num_scans: int = 200

    position: ClassVar = POSITION  #: as in a :class:`Problem`
    cutoff: ClassVar = CUTOFF  #: as in a :class:`Problem`

    def __post_init__(self) -> None:
        checks.non_negative('acceleration_std', self.acceleration_std)
        checks.positive('noise_std', self.noise_std)
        checks.non_negative('clutter_rate', self.clutter_rate)
        checks.positive_probability('prob_detect', self.prob_detect)
        for name in ('num_objects', 'num_arrays', 'num_scans'):
            checks.whole(name, getattr(self, name))

    @property
    def times(self) -> list[datetime.datetime]:
        """The time of each scan."""
        return [START + scan * STEP for scan in range(self.num_scans)]

    @property
    def transition_model(self) -> DiscreteConstantVelocity:
        """How the objects move."""
        return DiscreteConstantVelocity(self.acceleration_std, num_axes=3)

    @property
    def arrays(self) -> dict[str, dict[str, np.ndarray]]:
        """The position of each receiver of each array, by their names."""
        arrays = {}
        for index in range(self.num_arrays):
            place = complex(*FIRST_ARRAY[:2]) * np.exp(2j * np.pi * index / self.num_arrays)
            centre = np.round([place.real, place.imag, FIRST_ARRAY[2]], 6)
            arrays[f'A{index + 1}'] = {f'A{index + 1}H{number}': centre + offset
                                       for number, offset in enumerate(SHAPES[index % 2], 1)}
        return arrays

    def sensors(self, seed: int = 0) -> list[TDOASensor]:
        """One sensor for each pair of an array."""
        pairs = [(array, a, b) for array, receivers in self.arrays.items()
                 for a, b in combinations(receivers.items(), 2)]
        seeds = np.random.SeedSequence([seed, 1]).generate_state(len(pairs)).tolist()
        return [TDOASensor(6, POSITION, np.array([[self.noise_std**2]]), np.array([a[1], b[1]]),
                           SOUND_SPEED, prob_detect=self.prob_detect, seed=own, group=array,
                           clutter_rate=self.clutter_rate, name=f'{a[0]}-{b[0]}')
                for (array, a, b), own in zip(pairs, seeds)]

    def tracker(self, **arguments: Any) -> MultisensorTracker:
        """A tracker that is told what the paper's are. `arguments` go to `build_tracker`."""
        return build_tracker(self.sensors(), **{
            'acceleration_std': self.acceleration_std, **BIRTH_AND_DEATH, **arguments})

    def simulate(self, seed: int = 0) -> 'Simulation':
        """One run, which depends on the seed alone."""
        return Simulation(self, checks.whole('seed', seed, 0))


class Simulation:
    """One run of a scenario. Iterating over it gives (time, detections), the same each time."""

    def __init__(self, scenario: Scenario, seed: int) -> None:
        self.scenario, self.seed = scenario, seed
        #: A path for each object, in order of creation.
        self.truths: list[GroundTruthPath] = []
        self._present: dict[datetime.datetime, list] = {time: [] for time in scenario.times}
        generator = np.random.default_rng([seed, 0])
        for cycle in range(0, scenario.num_scans, CYCLE):
            for index in range(scenario.num_objects):
                if index % POD == 0:
                    place = generator.uniform(-1, 1, 3) * [600, 600, 250] * bool(index)
                    place[2] -= 1000
                angle, rank = generator.uniform(0, 2 * np.pi), index % POD
                outward = np.array([np.cos(angle), np.sin(angle), 0])
                place = place + 50 * outward
                self._add_path(np.column_stack((place, -0.3 * outward)).ravel(),
                               cycle + max(10 * rank - 1, 0), cycle + LIFE + 10 * rank, generator)

    def _add_path(self, vector: np.ndarray, first: int, stop: int,
                  generator: np.random.Generator) -> None:
        path = GroundTruthPath(id=str(len(self.truths) + 1))
        matrix = self.scenario.transition_model.matrix(time_interval=STEP)
        pushes = generator.normal(0, self.scenario.acceleration_std, (stop - first, 3))
        for scan, push in zip(range(first, min(stop, self.scenario.num_scans)), pushes):
            path.append(GroundTruthState(vector, START + scan * STEP, {'object': path.id}))
            self._present[path.timestamp].append(path.state)
            vector = matrix @ vector + np.outer(push, (0.5, 1)).ravel()
        if path.states:
            self.truths.append(path)

    def truth_at(self, time: datetime.datetime) -> list[GroundTruthState]:
        """The states of the objects that exist at the time of a scan."""
        return self._present[time]

    def __iter__(self) -> Iterator[tuple[datetime.datetime, set[Detection]]]:
        sensors = self.scenario.sensors(self.seed)
        for time, states in self._present.items():
            yield time, {detection for sensor in sensors
                         for detection in sensor.measure(states, timestamp=time)}


#: The nine distinct settings of the paper's table.
SETTINGS = {
    'default': Scenario(),
    'accel-0.5': Scenario(acceleration_std=0.5),
    'accel-1': Scenario(acceleration_std=1.0),
    'noise-2e-6': Scenario(noise_std=2e-6),
    'noise-5e-7': Scenario(noise_std=5e-7),
    'clutter-10': Scenario(clutter_rate=10.0),
    'clutter-2': Scenario(clutter_rate=2.0),
    'detect-0.85': Scenario(prob_detect=0.85),
    'detect-0.95': Scenario(prob_detect=0.95),
}
