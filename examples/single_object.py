"""One object and no clutter, from a sharp and a vague prior: our filters against the stock ones.

Every filter gets the same Gaussian prior and the same twelve delays in each scan.
"""
import time
from typing import NamedTuple

import matplotlib.pyplot as plt
import numpy as np
from scipy import stats
from stonesoup.base import Property
from stonesoup.predictor.base import Predictor
from stonesoup.predictor.kalman import KalmanPredictor
from stonesoup.predictor.particle import ParticlePredictor
from stonesoup.resampler.particle import ESSResampler
from stonesoup.types.array import StateVectors
from stonesoup.types.hypothesis import SingleHypothesis
from stonesoup.types.state import State
from stonesoup.types.update import ParticleStateUpdate
from stonesoup.updater.base import Updater
from stonesoup.updater.kalman import ExtendedKalmanUpdater, UnscentedKalmanUpdater
from stonesoup.updater.particle import GromovFlowParticleUpdater, ParticleUpdater

import stonesoup_pfl as pfl
from stonesoup_pfl.study import Scenario

POSITION = [0, 2, 4]  # the rows of a state (x, vx, y, vy, z, vz) that hold x, y and z
PSEUDO_TIMES = (2.0**np.arange(21) - 1) / (2**20 - 1)  # the stock flow's 20 steps, which double
NUDGE = 1e-3  # the step of a finite difference


def values_and_gradients(model, particles):
    """Return a one-row model's values (N) and gradients (n, N), at particles (n, N)."""
    ndim = len(particles)
    # The particles, and then a copy that is nudged along each axis, all in one call of the model.
    copies = [particles] + [particles + NUDGE * axis[:, None] for axis in np.eye(ndim)]
    values = np.asarray(model.function(State(StateVectors(np.hstack(copies)))))
    values = values.reshape(ndim + 1, -1)
    return values[0], (values[1:] - values[0]) / NUDGE


class RepairedGromovFlow(GromovFlowParticleUpdater):
    """The stock equations and steps, for all particles at once, and for a measurement of one row.

    The stock class multiplies its noise by the upper Cholesky factor U of the diffusion Q, which
    gives it the covariance U U', where Q is U' U. Here the root is a true one. Each step also
    takes its gain at its end and not its start, which makes it exact for a linear model.
    """

    generator: np.random.Generator = Property(default=None, doc="The source of the flow's noise.")

    def update(self, hypothesis, **kwargs):
        detection, prediction = hypothesis.measurement, hypothesis.prediction
        model = detection.measurement_model
        measured = detection.state_vector.item()
        noise_variance = model.covar().item()
        covar = np.array(prediction.covar)
        particles = np.array(prediction.state_vector, dtype=float)
        for pseudo_time, step in zip(PSEUDO_TIMES[1:], np.diff(PSEUDO_TIMES)):
            values, gradients = values_and_gradients(model, particles)
            cross_covars = covar @ gradients
            variances = (gradients * cross_covars).sum(axis=0)
            gains = cross_covars / (noise_variance + pseudo_time * variances)
            # The diffusion Q is gain R gain', so its root is the gain times that of R.
            noises = self.generator.normal(0, np.sqrt(noise_variance * step), len(values))
            particles += gains * ((measured - values) * step + noises)
        return ParticleStateUpdate(StateVectors(particles), hypothesis, detection.timestamp,
                                   log_weight=prediction.log_weight)


class Filter(NamedTuple):
    predictor: Predictor
    updater: Updater
    prior: State  # in the form that those two take


def make_filters(motion, prior, num_particles):
    """Return the filters by name. Their updaters need no model, since each detection has one."""
    kalman = KalmanPredictor(motion)
    gaussian = prior.to_gaussian_state()
    kernels = pfl.MixtureState.from_particle_state(prior.to_particle_state(200, 0), bandwidth=0.4)

    def particle_filter(updater, count):
        return Filter(ParticlePredictor(motion), updater, prior.to_particle_state(count, seed=0))

    return {
        'stock EKF': Filter(kalman, ExtendedKalmanUpdater(None), gaussian),
        'stock UKF': Filter(kalman, UnscentedKalmanUpdater(None), gaussian),
        'stock particle': particle_filter(
            ParticleUpdater(None, ESSResampler()), 500 * num_particles),
        'stock Gromov flow': particle_filter(GromovFlowParticleUpdater(None), num_particles),
        'repaired Gromov flow': particle_filter(
            RepairedGromovFlow(None, np.random.default_rng(0)), num_particles),
        'plain flow': Filter(
            kalman, pfl.InvertibleFlowUpdater(importance_weights=False), gaussian),
        'invertible EDH': Filter(kalman, pfl.InvertibleFlowUpdater(), gaussian),
        'invertible LEDH': Filter(
            kalman, pfl.InvertibleFlowUpdater(proposal=pfl.LEDHProposal()), gaussian),
        'mixture flow': Filter(
            pfl.MixturePredictor(motion), pfl.InvertibleFlowUpdater(reducer=pfl.KernelReducer()),
            kernels)}


def position_errors(method, scans, simulation):
    """Run a filter, and return its distance from the object after each scan."""
    state = method.prior
    errors = []
    for now, detections in scans:
        state = method.predictor.predict(state, timestamp=now)
        for detection in sorted(detections, key=lambda detection: detection.metadata['sensor']):
            state = method.updater.update(SingleHypothesis(state, detection))
        (truth,) = simulation.truth_at(now)
        errors.append(np.linalg.norm((state.mean - truth.state_vector)[POSITION]))
    return errors


def draw_prior(truth, width, seed):
    """Return a Gaussian at rest, whose position is off by about `width` on each axis."""
    x, _, y, _, z, _ = np.ravel(truth.state_vector)
    mean = np.random.default_rng(seed).normal([x, 0, y, 0, z, 0], [width, 0] * 3)
    return pfl.MixtureState(mean, np.diag([width**2, 1] * 3), timestamp=truth.timestamp)


def compare(width, runs, scans, num_particles, slow_runs):
    """Return two dictionaries by filter: its errors (runs, scans), and its seconds for a scan."""
    scenario = Scenario(clutter_rate=0, prob_detect=1, num_objects=1, num_scans=scans)
    errors = {}
    seconds = {}
    for seed in range(runs):
        simulation = scenario.simulate(seed)
        path = simulation.truths[0]
        prior = draw_prior(path[0], width, seed)
        motion = pfl.DiscreteConstantVelocity(scenario.acceleration_std, num_axes=3, seed=seed)
        np.random.seed(seed)  # noqa: NPY002 (the stock resampler and flow have no other seed)
        for name, method in make_filters(motion, prior, num_particles).items():
            if name == 'stock Gromov flow' and seed >= slow_runs:
                continue
            simulated_scans = list(simulation)
            started = time.process_time()
            by_scan = position_errors(method, simulated_scans, simulation)
            seconds.setdefault(name, []).append((time.process_time() - started) / scans)
            errors.setdefault(name, []).append(by_scan)
    # The median leaves out the loading of compiled code.
    return ({name: np.array(by_run) for name, by_run in errors.items()},
            {name: np.median(by_run) for name, by_run in seconds.items()})


def print_result(width, name, errors, seconds):
    by_run = errors.mean(axis=1)
    half_interval = stats.t.ppf(0.975, len(by_run) - 1) * stats.sem(by_run)  # of 95% confidence
    print(f'prior {width:3} m  {name:20} {len(by_run):3} runs  error {errors.mean():8.3g} '
          f'+- {half_interval:<8.2g} median {np.median(by_run):8.3g} m  '
          f'{1e3 * seconds:5.0f} ms a scan')


def main(widths=(3, 300), runs=30, scans=4, num_particles=20, picture='single_object.png',
         slow_runs=3):
    figure, (panels,) = plt.subplots(1, len(widths), figsize=(12, 4.5), squeeze=False, sharey=True,
                                     layout='constrained')
    scan_numbers = range(1, scans + 1)
    mean_errors = {}  # from the last of the `widths`
    for panel, width in zip(panels, widths):
        errors, seconds = compare(width, runs, scans, num_particles, slow_runs)
        for name in errors:
            mean_errors[name] = errors[name].mean()
            print_result(width, name, errors[name], seconds[name])
            is_stock = name.startswith(('stock', 'repaired'))
            panel.semilogy(scan_numbers, np.median(errors[name], axis=0), label=name,
                           linestyle='--' if is_stock else '-')
        panel.set(xlabel='scan', xticks=scan_numbers, ylim=(0.3, 1000),
                  title=f'Prior {width} m wide')
    panels[0].set_ylabel('median position error (m)')
    panels[0].legend(ncols=2)
    figure.savefig(picture, dpi=80)
    return mean_errors


if __name__ == '__main__':
    main()
