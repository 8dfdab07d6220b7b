"""Sensors: one that simulates delays, and the description of any sensor for the tracker."""
import datetime
import math
from collections.abc import Iterable
from contextlib import suppress

import numpy as np
from numpy.typing import ArrayLike
from stonesoup.base import Base
from stonesoup.functions import build_rotation_matrix
from stonesoup.models.clutter import ClutterModel
from stonesoup.models.measurement import MeasurementModel
from stonesoup.sensor.sensor import Sensor, SensorSuite
from stonesoup.types.array import CovarianceMatrix, StateVector, StateVectors
from stonesoup.types.detection import Clutter, Detection, TrueDetection
from stonesoup.types.state import State

from .batch.clutter import ClutterDensity
from .batch.clutter_model import check_clutter_model
from .batch.fingerprint import fingerprint
from .batch.models import check_model
from .batch.report import ProbDetect
from .models import TDOAMeasurementModel
from .support import checks
from .support.covariances import tail_factor
from .support.properties import Property

MAX_LOG_VOLUME = 600  # of the space of many delays, whose density must still fit in a float


class SensorProfile(Base):
    """What a tracker has to know about one sensor, even when that sensor reports nothing.

    A detection belongs to the sensor that its ``metadata['sensor']`` names. Without that, it
    belongs to the one sensor whose model is, or equals, the detection's; failing that, to the one
    whose model differs only in pose, in orientation, or in noise too; and last, to one without.
    Of several Stone Soup sensors that are alike, it belongs to the one that was nearest to its
    model's pose. So a recorded simulation can be tracked after its sensors have moved on.

    A detection is used with its own model, noise and pose. Without a model it takes its sensor's,
    and a ``GaussianDetection`` then gives its ``covar`` as the noise. To fuse another tracker's
    tracks, pass them through ``Tracks2GaussianDetectionFeeder`` to a profile whose source is
    ``None``. Their errors are taken to be independent from scan to scan.

    A miss counts only where the sensor could see. For a stock radar, a kernel on an edge of the
    view counts by its share inside. An ``AESARadar`` has its beam, at its own ``rcs`` and without
    fluctuation. Any other ``is_detectable`` is called at each kernel's mean, and is left out with
    a warning if it is random or reads the truth's metadata. A silent sensor has the pose that it
    had at the scan's time. One that was steered or moved by hand has no history, so once its
    detections show that, its silent scans count as no miss.

    A ``ClutterModel`` must draw from a NumPy generator, from ``random``, or by the ``rvs`` of a
    SciPy distribution. Its density is summed over cells, and is good to about a tenth, except
    close to the sensor.
    """

    source: MeasurementModel | Sensor | None = Property(
        doc='A measurement model, or a Stone Soup sensor, whose model, range, field of view and '
            'dwell are read at each scan. ``None`` if every detection brings its own model.')
    prob_detect: ProbDetect = Property(
        doc='Probability of detecting an object that is in view: a number, or a function of a '
            '``State``. A function that gives a value for each of many columns is much faster.')
    clutter_spatial_density: ClutterDensity = Property(
        default=None,
        doc='False alarms in a scan for each unit of measurement space: a number, a function of a '
            "``Detection``, or a stock ``ClutterModel``. By default, the sensor's own "
            '``clutter_model``, which is carried into measurement space.')
    name: str | None = Property(
        default=None, doc="What detections give as ``metadata['sensor']``.")
    group: str | None = Property(
        default=None, doc='The array that it belongs to. A group gains and loses sight of an '
                          'object as one, and its sensors are processed together.')
    reports_every_scan: bool = Property(
        default=True, doc='Whether a scan without its detections is a miss. Set it to ``False`` '
                          'for a sensor that reports at times of its own.')
    report_interval: datetime.timedelta | None = Property(
        default=None,
        doc="For a sensor that reports objects one at a time, as AIS does: the mean time between "
            "one object's reports. `prob_detect` is then the share of them that arrives, and the "
            'clutter density is for this interval. A silence counts by its length.')
    noise_scale: float = Property(
        default=1.0,
        doc="A factor on the standard deviation of each detection's noise: for a model "
            'that understates it, or for sensors that share an error.')
    tail_prob: float = Property(
        default=0.0, doc="For heavy tails: the share of an object's detections whose noise is "
                         '`tail_scale` times as large. A track weighs each detection both ways.')
    tail_scale: float = Property(default=5.0, doc='A factor on the standard deviation.')

    # The values of the properties that a pickle of version 1 lacks.
    _property_report_interval = None
    _property_noise_scale = 1.0
    _property_tail_prob = 0.0
    _property_tail_scale = 5.0

    def __init__(self, *args: object, **kwargs: object) -> None:
        super().__init__(*args, **kwargs)
        checks.kind('source', self.source, (MeasurementModel, Sensor, type(None)),
                    'a measurement model or a sensor')
        if isinstance(self.source, SensorSuite):
            raise TypeError('source cannot be a SensorSuite: give each of its sensors a profile')
        model = None
        with suppress(AttributeError, TypeError):  # a sensor that is not yet mounted has no model
            model = self.measurement_model
        if model is not None:
            try:
                check_model(model)
            except TypeError as error:
                raise TypeError(f'source cannot be a {type(self.source).__name__}, '
                                f'since {error}') from None
        check_detection_parameters(self.prob_detect, self.clutter_spatial_density)
        checks.interval('report_interval', self.report_interval)
        checks.positive('noise_scale', self.noise_scale)
        checks.probability('tail_prob', self.tail_prob)
        checks.positive('tail_scale', self.tail_scale)

    @property
    def _overall_scale(self) -> float:
        """The factor on the model's deviation that gives the noise's variance, tail included."""
        return self.noise_scale * tail_factor(self.tail_prob, self.tail_scale)

    @property
    def _noise_mixture(self) -> list[tuple[float, float]]:
        """The share and the scale of the narrow Gaussian and the tail, if there are both."""
        tail_prob = self.tail_prob
        if not 0 < tail_prob < 1:
            return []
        return [(1 - tail_prob, self.noise_scale), (tail_prob, self.noise_scale * self.tail_scale)]

    @property
    def measurement_model(self) -> MeasurementModel | None:
        """The sensor's model as it is now."""
        return self.source.measurement_model if isinstance(self.source, Sensor) else self.source


def check_detection_parameters(prob_detect: ProbDetect,
                               clutter_spatial_density: ClutterDensity) -> None:
    """Refuse values that are out of range. A function's are checked when it is called."""
    if not callable(prob_detect):
        checks.probability('prob_detect', prob_detect)
    if isinstance(clutter_spatial_density, ClutterModel):
        check_clutter_model(clutter_spatial_density)
    elif clutter_spatial_density is not None and not callable(clutter_spatial_density):
        checks.non_negative('clutter_spatial_density', clutter_spatial_density)


class TDOASensor(Sensor):
    """Receivers that measure delays, with misses, and with false alarms uniform in delay.

    A tracker takes it as it is, in place of a :class:`SensorProfile`. On a platform, or given a
    ``position``, its receivers are offsets that move and turn with it.
    """

    ndim_state: int = Property(doc='Number of state dimensions.')
    mapping: tuple = Property(doc='Where the state holds the position.')
    noise_covar: CovarianceMatrix = Property(doc='Covariance of the delays.')
    receivers: np.ndarray = Property(doc='One row of coordinates for each receiver.')
    propagation_speed: float = Property(doc='Speed of the signal.')
    prob_detect: float = Property(default=1.0, doc='Probability of detecting an object.')
    clutter_rate: float = Property(default=0.0, doc='Mean number of false alarms in a scan.')
    name: str | None = Property(
        default=None, doc="Given to detections as ``metadata['sensor']``.")
    group: str | None = Property(default=None, doc='The array that it belongs to.')
    seed: int | None = Property(default=None, doc='Seed for noise, misses and false alarms.')

    # What else a tracker reads from a profile.
    reports_every_scan = True
    report_interval: datetime.timedelta | None = None

    _model_key: object = None  # the properties that `_model` was made from

    def __init__(self, *args: object, **kwargs: object) -> None:
        super().__init__(*args, **kwargs)
        checks.probability('prob_detect', self.prob_detect)
        checks.non_negative('clutter_rate', self.clutter_rate)
        checks.seed(self.seed)
        self._generator = np.random.default_rng(self.seed)
        self._model = self._model_at(self.receivers)

    def _model_at(self, receivers: ArrayLike) -> TDOAMeasurementModel:
        return TDOAMeasurementModel(self.ndim_state, self.mapping, np.array(self.noise_covar),
                                    receivers, self.propagation_speed)

    @property
    def measurement_model(self) -> TDOAMeasurementModel:
        """The model for the receivers where they are now."""
        if self.movement_controller is None:
            key = fingerprint([self.ndim_state, self.mapping, self.noise_covar, self.receivers,
                               self.propagation_speed])
            if key != self._model_key:
                self._model, self._model_key = self._model_at(self.receivers), key
            return self._model
        size = len(self.mapping)
        to_local = np.array(build_rotation_matrix(self.orientation), dtype=float)[:size, :size]
        position = np.array(self.position, dtype=float)[:size, 0]
        # The receivers are rows, so this applies the rotation's inverse to each.
        return self._model_at(np.asarray(self.receivers) @ to_local + position)

    @property
    def clutter_spatial_density(self) -> float:
        """`clutter_rate` spread evenly over the possible delays."""
        return self.clutter_rate / math.prod((2 * self.measurement_model.max_delays).tolist())

    def measure(self, ground_truths: Iterable[State], noise: bool | ArrayLike | None = True,
                timestamp: datetime.datetime | None = None, **kwargs: object) -> set[Detection]:
        """Simulate a scan. `timestamp` stamps the false alarms if there are no truths."""
        model, generator = self.measurement_model, self._generator
        noise_factor = np.linalg.cholesky(np.asarray(model.covar())) if noise is True else None
        metadata = {} if self.name is None else {'sensor': self.name}
        detections: set[Detection] = set()

        # A set's order differs between processes, and each truth uses up random numbers.
        truths = sorted(ground_truths, key=lambda truth: truth.state_vector.ravel().tolist())
        if truths:
            timestamp = timestamp or truths[0].timestamp
            states = np.hstack([np.asarray(truth.state_vector) for truth in truths])
            delays = np.asarray(model.function(State(states.view(StateVectors))))
        for index, truth in enumerate(truths):
            if generator.random() >= self.prob_detect:
                continue
            if noise_factor is not None:
                error = noise_factor @ generator.standard_normal((len(delays), 1))
            else:
                error = np.asarray(0 if noise is None else noise, dtype=float)
            detections.add(TrueDetection(
                (delays[:, index, None] + error).view(StateVector), timestamp=truth.timestamp,
                groundtruth_path=truth, measurement_model=model, metadata=dict(metadata)))

        max_delays = model.max_delays
        num_false = generator.poisson(self.clutter_rate)
        for value in generator.uniform(-max_delays, max_delays, (num_false, len(max_delays))):
            detections.add(Clutter(
                value[:, None].view(StateVector), timestamp=timestamp or self.timestamp,
                measurement_model=model, metadata=dict(metadata)))
        return detections


class UniformDelayClutter(Base):
    """The density of false detections, whose delays are independent and uniform."""

    rate: float = Property(doc='Mean number in a scan.')

    def __call__(self, detection: Detection) -> float:
        return self.for_model(detection.measurement_model)

    def for_model(self, model: TDOAMeasurementModel) -> float:
        """Return the density at any of a model's detections, so that none need be built."""
        log_volume = np.log(2 * model.max_delays).sum()
        return self.rate * float(np.exp(np.clip(-log_volume, -MAX_LOG_VOLUME, MAX_LOG_VOLUME)))
