"""The paper's scenario, as Stone Soup ground truth and detections.

Objects move in three dimensions, with the state (x, vx, y, vy, z, vz). Each array has four
hydrophones, and each of its six pairs is a sensor of delays. A *pod* is eight objects that appear
one after another, close together.
"""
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
POSITION = (0, 2, 4)  # where the state holds it
CUTOFF = 50.0  # of OSPA and GOSPA, in metres
SOUND_SPEED = 1500.0
#: The position of the paper's first array. The others are on its circle round the z axis.
FIRST_ARRAY = (519.0, 137.0, -1300.0)
#: The paper gives the arrays' places, but not their shapes. These are the surveyed shapes of the
#: east and west arrays of the deployment SOCAL_E_63, in metres.
ARRAY_SHAPES = (
    ((0, 0, 0), (0.521, -0.124, -0.811), (-0.460, -0.358, -0.796), (-0.139, 0.610, -0.767)),
    ((0, 0, 0), (0.643, 0.092, -0.789), (-0.141, -0.554, -0.786), (-0.321, 0.420, -0.800)))
#: What the paper tells every tracker, as settings of `stonesoup-pfl track`.
BIRTH_AND_DEATH: dict[str, Any] = {
    'prob_survival': 0.95, 'birth_rate': 0.05, 'birth_velocity_std': 5**0.5,
    'birth_region': [[-1000.0, 1000.0], [-1000.0, 1000.0], [-1500.0, -500.0]]}

# The paper's objects.
POD_SIZE = 8
POD_DEPTH = 1000  # metres
BIRTH_SPACING = 50  # metres from where one object of a pod is born to where the next is
BIRTH_SPEED = 0.3  # metres a second, back along that step
SCANS_BETWEEN_BIRTHS = 10
LIFETIME = 130  # scans
SCANS_PER_CYCLE = 200
#: Further pods start within this many metres of the first, on each axis.
POD_SPREAD = (600, 600, 250)

# Streams of random numbers for one seed, so that the truths do not depend on the sensors.
TRUTH_STREAM = 0
SENSOR_STREAM = 1


def accelerate(vector: np.ndarray, acceleration: np.ndarray) -> np.ndarray:
    """Add the effect of one second's acceleration to a state (x, vx, y, vy, ...)."""
    return vector + np.outer(acceleration, (0.5, 1)).ravel()


@dataclass(frozen=True)
class Scenario:
    """Objects that appear close together, heard by arrays of four hydrophones.

    The defaults are the paper's: eight objects appear at scans 1, 10, 20, ... 70, each 50 m from
    the last, and their final scans are 130, 140, ... 200. A scan lasts one second.

    The last three fields scale it. Each further eight objects are a pod that starts elsewhere.
    Arrays are spread round a circle. After 200 scans, the whole begins again with new objects.
    """

    acceleration_std: float = 0.1  #: on each axis, in m/s²
    noise_std: float = 1e-6  #: of a delay, in seconds
    clutter_rate: float = 5.0  #: the mean number of false alarms on each pair, in each scan
    prob_detect: float = 0.9  #: by each pair
    num_objects: int = 8  #: in each 200 scans
    num_arrays: int = 2  #: each of which has six pairs
    num_scans: int = 200  #: in the whole run

    position: ClassVar = POSITION  #: as in a :class:`Problem`
    cutoff: ClassVar = CUTOFF  #: as in a :class:`Problem`

    def __post_init__(self) -> None:
        checks.non_negative('acceleration_std', self.acceleration_std)
        checks.positive('noise_std', self.noise_std)
        checks.non_negative('clutter_rate', self.clutter_rate)
        checks.positive_probability('prob_detect', self.prob_detect)
        for name in ('num_objects', 'num_arrays', 'num_scans'):
            checks.whole_number(name, getattr(self, name))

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
            name = f'A{index + 1}'
            arrays[name] = {f'{name}H{number}': centre + offset
                            for number, offset in enumerate(ARRAY_SHAPES[index % 2], 1)}
        return arrays

    def sensors(self, seed: int = 0) -> list[TDOASensor]:
        """One sensor for each pair of an array."""
        arrays = self.arrays
        pairs = [(array, names) for array in arrays for names in combinations(arrays[array], 2)]
        seeds = np.random.SeedSequence([seed, SENSOR_STREAM]).generate_state(len(pairs)).tolist()
        sensors = []
        for (array, names), sensor_seed in zip(pairs, seeds):
            receivers = np.array([arrays[array][name] for name in names])
            sensors.append(TDOASensor(
                6, POSITION, np.array([[self.noise_std**2]]), receivers, SOUND_SPEED,
                prob_detect=self.prob_detect, clutter_rate=self.clutter_rate, seed=sensor_seed,
                name='-'.join(names), group=array))
        return sensors

    def tracker(self, **arguments: Any) -> MultisensorTracker:
        """A tracker that is told what the paper's are. `arguments` go to `build_tracker`."""
        defaults = {'acceleration_std': self.acceleration_std, **BIRTH_AND_DEATH}
        return build_tracker(self.sensors(), **(defaults | arguments))

    def simulate(self, seed: int = 0) -> 'Simulation':
        """One run, which depends on the seed alone."""
        return Simulation(self, checks.whole_number('seed', seed, 0))


class Simulation:
    """One run of a scenario. Iterating over it gives (time, detections), the same each time."""

    def __init__(self, scenario: Scenario, seed: int) -> None:
        self.scenario, self.seed = scenario, seed
        #: A path for each object, in order of creation.
        self.truths: list[GroundTruthPath] = []
        self._present: dict[datetime.datetime, list] = {time: [] for time in scenario.times}
        generator = np.random.default_rng([seed, TRUTH_STREAM])
        for first_scan in range(0, scenario.num_scans, SCANS_PER_CYCLE):
            for first_object in range(0, scenario.num_objects, POD_SIZE):
                # The first pod draws an offset too, so that a seed keeps its released data.
                offset = generator.uniform(-1, 1, 3) * POD_SPREAD
                start = np.array([0.0, 0.0, -POD_DEPTH])
                if first_object > 0:
                    start += offset
                size = min(POD_SIZE, scenario.num_objects - first_object)
                self._add_pod(start, size, first_scan, generator)

    def _add_pod(self, position: np.ndarray, size: int, first_scan: int,
                 generator: np.random.Generator) -> None:
        for rank in range(size):
            angle = generator.uniform(0, 2 * np.pi)
            direction = np.array([np.cos(angle), np.sin(angle), 0])
            position = position + BIRTH_SPACING * direction
            vector = np.column_stack((position, -BIRTH_SPEED * direction)).ravel()
            # The paper counts scans from 1, and has births at 1, 10, 20 and so on.
            wait = SCANS_BETWEEN_BIRTHS * rank
            scans = range(first_scan + max(wait - 1, 0), first_scan + wait + LIFETIME)
            self._add_path(vector, scans, generator)

    def _add_path(self, vector: np.ndarray, scans: range, generator: np.random.Generator) -> None:
        path = GroundTruthPath(id=str(len(self.truths) + 1))
        matrix = self.scenario.transition_model.matrix(time_interval=STEP)
        # All are drawn even if the run ends first, so that a short run begins as a long one does.
        accelerations = generator.normal(0, self.scenario.acceleration_std, (len(scans), 3))
        for scan, acceleration in zip(scans, accelerations):
            if scan >= self.scenario.num_scans:
                break
            path.append(GroundTruthState(vector, START + scan * STEP, {'object': path.id}))
            self._present[path.timestamp].append(path.state)
            vector = accelerate(matrix @ vector, acceleration)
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
