"""One object and no clutter, from a vague prior: our filters against the stock ones.

Every filter gets the same Gaussian prior and the same twelve delays in each scan.
"""
import time

import matplotlib.pyplot as plt
import numpy as np
from stonesoup.predictor.kalman import KalmanPredictor
from stonesoup.predictor.particle import ParticlePredictor
from stonesoup.resampler.particle import ESSResampler
from stonesoup.types.hypothesis import SingleHypothesis
from stonesoup.updater.kalman import ExtendedKalmanUpdater, UnscentedKalmanUpdater
from stonesoup.updater.particle import GromovFlowParticleUpdater, ParticleUpdater

import stonesoup_pfl as pfl
from stonesoup_pfl.study import Scenario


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
        'plain flow': (kalman, pfl.InvertibleFlowUpdater(importance_weights=False), gaussian),
        'invertible EDH': (kalman, pfl.InvertibleFlowUpdater(), gaussian),
        'invertible LEDH': (kalman, pfl.InvertibleFlowUpdater(None, pfl.LEDHProposal()), gaussian),
        'mixture flow': (pfl.MixturePredictor(motion),
                         pfl.InvertibleFlowUpdater(reducer=pfl.KernelReducer()), kernels)}


def errors(simulation, predictor, updater, state):
    for now, detections in simulation:
        state = predictor.predict(state, timestamp=now)
        for detection in sorted(detections, key=lambda one: one.metadata['sensor']):
            state = updater.update(SingleHypothesis(state, detection))
        yield np.linalg.norm((state.mean - simulation.truth_at(now)[0].state_vector)[::2])


def main(runs=10, scans=5, num_particles=20, picture='single_object.png'):
    scenario = Scenario(clutter_rate=0, prob_detect=1, num_objects=1, num_scans=scans)
    results, seconds = {}, {}
    for seed in range(-1, runs):  # the first pass only loads the compiled code
        simulation = scenario.simulate(abs(seed))
        mean = np.random.default_rng(abs(seed)).normal([0, 0, 0, 0, -1000, 0], [300, 0] * 3)
        prior = pfl.MixtureState(mean, np.diag([300.0**2, 1] * 3), timestamp=scenario.times[0])
        motion = pfl.DiscreteConstantVelocity(scenario.acceleration_std, num_axes=3,
                                              seed=abs(seed))
        for name, parts in filters(motion, prior, num_particles).items():
            if seed >= 0 or not name.startswith('stock'):
                started = time.process_time()
                results.setdefault(name, {})[seed] = list(errors(simulation, *parts))
                seconds.setdefault(name, {})[seed] = time.process_time() - started

    figure, panel = plt.subplots(figsize=(9, 4.5), layout='constrained')
    means = {}
    for name, own in results.items():
        table = np.array([own[seed] for seed in range(runs)])
        means[name] = table.mean()
        cost = 1e3 * np.mean([seconds[name][seed] for seed in range(runs)]) / scans
        print(f'{name:18} mean error {table.mean():7.2f} m, median {np.median(table):7.2f} m, '
              f'{cost:5.0f} ms a scan')
        panel.semilogy(range(1, scans + 1), table.mean(axis=0), label=name,
                       linestyle='--' if name.startswith('stock') else '-')
    panel.set(xlabel='scan', ylabel='mean position error (m)')
    figure.legend(loc='outside right upper')
    figure.savefig(picture, dpi=80)
    return means


if __name__ == '__main__':
    main()
