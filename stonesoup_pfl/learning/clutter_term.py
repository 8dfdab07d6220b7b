r"""The objective's term for the false alarms, which are the detections of no trajectory.

.. math:: L_\text{clutter} = \sum_\text{false alarms} \log \lambda(z) - E[\text{false alarms}]

This is the log density of a Poisson process with the intensity :math:`\lambda`. Learning scales
each sensor's intensity, and leaves its shape.
"""
from collections.abc import Sequence
from numbers import Real

import numpy as np

from ..batch.report import clutter_of
from ..batch.routing import Profile
from ..core.jit import Array
from ..models import TDOAMeasurementModel
from .parameters import Parameters
from .stretches import TrackedStretch

MIN_BOX_DETECTIONS = 6  # fewer say too little about the space that they come from
ROUNDING_MARGIN = 1.000001  # on an intensity that has been through its log


class ClutterTerm:
    """The term for one stretch, which was tracked under the parameters `tried`."""

    def __init__(self, stretch: TrackedStretch, tried: Parameters) -> None:
        window, num_sensors = stretch.window, len(stretch.sensors)
        self.tag = stretch.tag
        self._is_scalable = bool(tried.clutter)
        self._tried_clutter = tried.values_by_sensor('clutter', self.tag, num_sensors)
        self._tried_expected = _expected_false_alarms(stretch)

        is_false = np.ones(window.num_detections, bool)
        for trajectory in stretch.trajectories:
            is_false[trajectory.detections] = False
        detection_sensors = window.sensor_of[window.part_of]
        log_intensities = window.table.log_clutter
        # The intensity that was learnt for a fixed source does not scale with the sensor's.
        is_scaled = np.exp(log_intensities) > ROUNDING_MARGIN * _learnt_intensities(stretch)
        counts = np.bincount(detection_sensors[is_false & is_scaled], minlength=num_sensors)
        self._num_scaled = np.where(self._tried_expected > 0, counts, 0)

        # A sensor of events has rates for its interval, which differs from iteration to iteration.
        # So that objectives compare, all its detections count by their rates in a second.
        seconds = np.array([sensor.report_interval.total_seconds() if sensor.report_interval
                            else 1.0 for sensor in stretch.sensors])
        self._log_constant = float(
            log_intensities[is_false].sum() - np.log(seconds)[detection_sensors].sum())

    def log_density(self, parameters: Parameters) -> float:
        num_sensors = len(self._tried_clutter)
        ratios = np.ones(num_sensors)
        if self._is_scalable:
            clutter = parameters.values_by_sensor('clutter', self.tag, num_sensors)
            ratios = clutter / self._tried_clutter
        return self._log_constant + float(
            np.sum(self._num_scaled * np.log(ratios) - self._tried_expected * ratios))


def clutter_volume(sensor: Profile, values: Sequence[Array]) -> float | None:
    """Return the volume that a sensor's false alarms fill, or None if that is unknown.

    Delays fill the range that their receivers allow. Any other measurements are taken to fill the
    box around the `values`, which are arrays (z, M) of the sensor's detections.
    """
    model = sensor.measurement_model
    if isinstance(model, TDOAMeasurementModel):
        return float(np.prod(2 * model.max_delays))
    count = sum(part.shape[1] for part in values)
    dimensions = {len(part) for part in values}
    if len(dimensions) != 1 or count < MIN_BOX_DETECTIONS:
        return None
    # On average, n uniform draws span (n - 1) / (n + 1) of their range.
    sides = np.ptp(np.hstack(values), axis=1) * (count + 1) / (count - 1)
    volume = float(np.prod(sides))
    return volume if volume else None


def _expected_false_alarms(stretch: TrackedStretch) -> Array:
    """Return each sensor's mean number in the whole stretch, as it was tracked."""
    window, sensors = stretch.window, stretch.sensors
    values: list[list[Array]] = [[] for _ in sensors]
    for recorded in window.parts:
        values[recorded.sensor].append(recorded.part.values)
    rates = np.array([_clutter_rate(sensor, sensor_values)
                      for sensor, sensor_values in zip(sensors, values)])
    # A report counts once, or for a sensor of events by the number of intervals that it covers.
    exposures = np.where(window.scans.exposures < 0, 1.0, window.scans.exposures)
    return rates * np.bincount(stretch.report_sensors, exposures, len(sensors))


def _clutter_rate(sensor: Profile, values: Sequence[Array]) -> float:
    """Return the mean number of false alarms in a report, or 0 if it cannot be scaled."""
    density = clutter_of(sensor)
    if isinstance(density, Real):
        volume = clutter_volume(sensor, values)
        return 0.0 if volume is None else float(density) * volume
    return float(getattr(density, 'rate', 0.0))  # that of a `UniformDelayClutter`


def _learnt_intensities(stretch: TrackedStretch) -> Array:
    """Return the intensity that a `ClutterLearningFeeder` gave each detection, or else 0."""
    window = stretch.window
    intensities = np.zeros(window.num_detections)
    for recorded, start in zip(window.parts, window.table.starts.tolist()):
        if recorded.part.learnt_clutter is not None:
            intensities[start:start + recorded.part.count] = recorded.part.learnt_clutter
    return intensities
