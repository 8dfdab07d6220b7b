"""One object and no clutter, from a sharp and a vague prior: our filters against the stock ones.

Every filter gets the same Gaussian prior and the same twelve delays in each scan.
"""
import time

import matplotlib.pyplot as plt
import numpy as np
from scipy import stats
from stonesoup.base import Property
from stonesoup.predictor.kalman import KalmanPredictor
from stonesoup.predictor.particle import ParticlePredictor
from stonesoup.resampler.particle import ESSResampler
from stonesoup.types.array import StateVectors
from stonesoup.types.hypothesis import SingleHypothesis
from stonesoup.types.state import State
from stonesoup.types.update import ParticleStateUpdate
from stonesoup.updater.kalman import ExtendedKalmanUpdater, UnscentedKalmanUpdater
from stonesoup.updater.particle import GromovFlowParticleUpdater, ParticleUpdater

import stonesoup_pfl as pfl
from stonesoup_pfl.study import Scenario


class RepairedGromovFlow(GromovFlowParticleUpdater):
    """The stock equations and steps, for all particles at once, and for a measurement of one row.

    The stock class multiplies its noise by the upper Cholesky factor U of the diffusion Q, which
    gives it the covariance U U', where Q is U' U. Here the root is a true one. Each step also
    takes its gain at its end and not its start, which makes it exact for a linear model.
    """

    generator: np.random.Generator = Property(default=None, doc='Of the noise.')

    def update(self, hypothesis, **kwargs):
        model, z = hypothesis.measurement.measurement_model, hypothesis.measurement.state_vector
        x = np.array(hypothesis.prediction.state_vector, dtype=float)
        covar, noise = np.array(hypothesis.prediction.covar), model.covar().item()
        nudges = 1e-3 * np.eye(len(x), len(x) + 1, 1)[..., None]
        times = (2.0**np.arange(21) - 1) / (2**20 - 1)
        for now, step in zip(times[1:], np.diff(times)):
            nearby = State(StateVectors((x[:, None] + nudges).reshape(len(x), -1)))
            values = np.asarray(model.function(nearby)).reshape(len(x) + 1, -1)
            slopes = (values[1:] - values[0]) / 1e-3
            gains = covar @ slopes / (noise + now * (slopes * (covar @ slopes)).sum(axis=0))
            pushes = self.generator.normal(0, np.sqrt(noise * step), x.shape[1])
            x += gains * ((z.item() - values[0]) * step + pushes)  # Q is gain R gain'
        return ParticleStateUpdate(StateVectors(x), hypothesis, hypothesis.measurement.timestamp,
                                   log_weight=hypothesis.prediction.log_weight)


def filters(motion, prior, num_particles):
    """For each name: a predictor, an updater, and the prior in the form that they take."""
    kalman, gaussian = KalmanPredictor(motion), prior.to_gaussian_state()
    kernels = pfl.MixtureState.from_particle_state(prior.to_particle_state(200, 0), 0.4)
    return {
        'stock EKF': (kalman, ExtendedKalmanUpdater(None), gaussian),
        'stock UKF': (kalman, UnscentedKalmanUpdater(None), gaussian),
        'stock particle': (ParticlePredictor(motion), ParticleUpdater(None, ESSResampler()),
                           prior.to_particle_state(500 * num_particles, 0)),
        'stock Gromov flow': (ParticlePredictor(motion), GromovFlowParticleUpdater(None),
                              prior.to_particle_state(num_particles, 0)),
        'repaired Gromov flow': (ParticlePredictor(motion),
                                 RepairedGromovFlow(None, np.random.default_rng(0)),
                                 prior.to_particle_state(num_particles, 0)),
        'plain flow': (kalman, pfl.InvertibleFlowUpdater(importance_weights=False), gaussian),
        'invertible EDH': (kalman, pfl.InvertibleFlowUpdater(), gaussian),
        'invertible LEDH': (kalman, pfl.InvertibleFlowUpdater(None, pfl.LEDHProposal()), gaussian),
        'mixture flow': (pfl.MixturePredictor(motion),
                         pfl.InvertibleFlowUpdater(reducer=pfl.KernelReducer()), kernels)}


def errors(simulation, scans, predictor, updater, state):
    for now, detections in scans:
        state = predictor.predict(state, timestamp=now)
        for detection in sorted(detections, key=lambda one: one.metadata['sensor']):
            state = updater.update(SingleHypothesis(state, detection))
        yield np.linalg.norm((state.mean - simulation.truth_at(now)[0].state_vector)[::2])


def compare(width, runs, scans, num_particles, slow_runs):
    """For each filter, its errors (runs, scans) and its seconds a scan, from a prior so wide."""
    scenario = Scenario(clutter_rate=0, prob_detect=1, num_objects=1, num_scans=scans)
    results, seconds = {}, {}
    for seed in range(runs):
        simulation = scenario.simulate(seed)
        start = np.ravel(simulation.truths[0][0].state_vector)
        mean = np.random.default_rng(seed).normal(start * ([1, 0] * 3), [width, 0] * 3)
        prior = pfl.MixtureState(mean, np.diag([width**2, 1] * 3), timestamp=scenario.times[0])
        motion = pfl.DiscreteConstantVelocity(scenario.acceleration_std, num_axes=3, seed=seed)
        np.random.seed(seed)  # noqa: NPY002 (the stock resampler and flow have no other seed)
        for name, parts in filters(motion, prior, num_particles).items():
            if name == 'stock Gromov flow' and seed >= slow_runs:
                continue
            scans_of_run, started = list(simulation), time.process_time()
            results.setdefault(name, []).append(list(errors(simulation, scans_of_run, *parts)))
            seconds.setdefault(name, []).append((time.process_time() - started) / scans)
    # The median leaves out the loading of compiled code.
    return {name: (np.array(results[name]), np.median(seconds[name])) for name in results}


def main(widths=(3, 300), runs=30, scans=4, num_particles=20, picture='single_object.png',
         slow_runs=3):
    figure, panels = plt.subplots(1, len(widths), figsize=(12, 4.5), squeeze=False, sharey=True,
                                  layout='constrained')
    means = {}
    for panel, width in zip(panels[0], widths):
        results = compare(width, runs, scans, num_particles, slow_runs)
        for name, (table, seconds) in results.items():
            by_run, means[name] = table.mean(axis=1), table.mean()
            margin = stats.t.ppf(0.975, len(table) - 1) * stats.sem(by_run)
            print(f'prior {width:3} m  {name:20} {len(table):3} runs  error {means[name]:8.3g} '
                  f'+- {margin:<8.2g} median {np.median(by_run):8.3g} m  '
                  f'{1e3 * seconds:5.0f} ms a scan')
            panel.semilogy(range(1, scans + 1), np.median(table, axis=0), label=name,
                           linestyle='--' if name.startswith(('stock', 'repaired')) else '-')
        panel.set(xlabel='scan', xticks=range(1, scans + 1), ylim=(0.3, 1000),
                  title=f'Prior {width} m wide')
    panels[0, 0].set_ylabel('median position error (m)')
    panels[0, 0].legend(ncols=2)
    figure.savefig(picture, dpi=80)
    return means


if __name__ == '__main__':
    main()
