"""What each stock sensor costs, over its own model without any limit to its view."""
import time

import numpy as np
from stonesoup.models.measurement import nonlinear
from stonesoup.sensor.passive import PassiveElevationBearing
from stonesoup.sensor.radar import radar
from stonesoup.sensor.radar.beam_pattern import StationaryBeam
from stonesoup.sensor.radar.beam_shape import Beam2DGaussian
from stonesoup.types.array import StateVector
from stonesoup.types.detection import Detection
from stonesoup.types.state import State

import stonesoup_pfl as pfl
from stonesoup_pfl.study.scenario import START, STEP

ANGLE = 1e-5  # its variance
LENGTH = 4.0  # its variance
PLACES = np.array([[-1500, -700, 0], [-1500, 0, 200], [-1500, 700, 0]], float)
TURNING = {'dwell_centre': StateVector([0.0]), 'rpm': 0, 'fov_angle': 2.5}
RADARS = {  # axes, noise, and further properties
    radar.RadarBearing: (2, [ANGLE], {}),
    radar.RadarBearingRange: (2, [ANGLE, LENGTH], {}),
    radar.RadarBearingRangeRate2D: (2, [ANGLE, LENGTH, 1], {'velocity_mapping': (1, 3)}),
    radar.RadarRotatingBearing: (2, [ANGLE], TURNING),
    radar.RadarRotatingBearingRange: (2, [ANGLE, LENGTH], TURNING),
    radar.RadarRasterScanBearingRange: (2, [ANGLE, LENGTH], TURNING | {'for_angle': 6}),
    radar.RadarBearingRangeRate: (3, [ANGLE, LENGTH, 1], {}),
    radar.RadarElevationBearingRange: (3, [ANGLE, ANGLE, LENGTH], {}),
    radar.RadarElevationBearingRangeRate: (3, [ANGLE, ANGLE, LENGTH, 1], {}),
    radar.RadarRotatingElevationBearingRange: (3, [ANGLE, ANGLE, LENGTH], TURNING | {
        'tilt_centre': StateVector([0.0]), 'vertical_extent': 1.5})}


def sensors_at(place: np.ndarray) -> list:
    position = StateVector(place)
    return [
        *(kind(ndim_state=2 * axes, position_mapping=(0, 2, 4)[:axes], noise_covar=np.diag(noise),
               max_range=2400, position=position[:axes], **more)
          for kind, (axes, noise, more) in RADARS.items()),
        PassiveElevationBearing(ndim_state=6, mapping=(0, 2, 4), noise_covar=ANGLE * np.eye(2),
                                position=position),
        radar.AESARadar(
            position=position, position_mapping=(0, 2, 4), beam_shape=Beam2DGaussian(1e4),
            beam_transition_model=StationaryBeam([0, 0]), duty_cycle=0.2, band_width=2e7,
            receiver_noise=5, frequency=1e10, antenna_gain=30, beam_width=1.5, rcs=10,
            measurement_model=nonlinear.CartesianToElevationBearingRange(
                6, (0, 2, 4), np.diag([ANGLE, ANGLE, LENGTH])))]


def scan_time(sources: list, models: list) -> float:
    """Four objects, and three false alarms on each sensor."""
    generator, axes = np.random.default_rng(0), models[0].ndim_state // 2
    scales = np.tile([[500], [5]], (axes, 1))
    truths, scans = scales * generator.uniform(-1, 1, (2 * axes, 4)), []
    for scan in range(30):
        truths[::2] += truths[1::2]
        scans.append((START + scan * STEP, {
            Detection(model.function(State(state), noise=True, random_state=generator),
                      measurement_model=model, metadata={'sensor': str(number)})
            for number, model in enumerate(models)
            for state in np.hstack((truths, scales * generator.uniform(-1, 1, (2 * axes, 3)))).T}))
    values = np.hstack([one.state_vector for _, detections in scans for one in detections
                        if one.measurement_model is models[0]]).astype(float)
    profiles = [pfl.SensorProfile(source, 0.9, 3 / np.ptp(values, axis=1).prod(), str(number))
                for number, source in enumerate(sources)]
    seconds = []
    for _ in range(2):  # the first pass loads the compiled code
        tracker = pfl.build_tracker(profiles, birth_region=[[-700, 700]] * axes, detector=scans,
                                    birth_velocity_std=4, acceleration_std=0.1)
        started = time.process_time()
        list(tracker)
        seconds.append(time.process_time() - started)
    return min(seconds) / len(scans)


if __name__ == '__main__':
    for sensors in zip(*map(sensors_at, PLACES)):
        models = [sensor.measurement_model for sensor in sensors]
        limited, bare = scan_time(list(sensors), models), scan_time(models, models)
        print(f'{type(sensors[0]).__name__:36} {1e3 * limited:6.1f} ms a scan, its model '
              f'{1e3 * bare:5.1f}: {limited / bare:.1f} times', flush=True)
