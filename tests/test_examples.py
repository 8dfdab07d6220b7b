"""The examples, at a small size."""
import runpy
from pathlib import Path

import matplotlib
import numpy as np
import pytest
from helpers import T0, hypothesis
from stonesoup.models.measurement.linear import LinearGaussian
from stonesoup.updater.kalman import KalmanUpdater

import stonesoup_pfl as pfl

matplotlib.use('Agg')
ROOT = Path(__file__).parent.parent


@pytest.mark.parametrize('name, size, holds', [
    ('degeneracy', {'num_particles': 500, 'repeats': 2},
     lambda sizes: 5 * sizes['bootstrap'] < sizes['EDH flow'] < sizes['LEDH flow']),
    ('single_object', {'widths': [300], 'runs': 3, 'scans': 2, 'slow_runs': 0},
     lambda errors: max(errors['invertible EDH'], errors['mixture flow']) < 3),
    ('composed', {'scans': 8}, lambda ospa: ospa < 3),
    ('bearings_only', {'scans': 12}, lambda error: error < 15),
    ('crossing', {'runs': 2}, lambda ospa: ospa['with amplitude'] < 0.8 * ospa['without']),
    ('looking_back', {'runs': 1}, lambda ospa: ospa['offline'] < 0.5 * ospa['filter, smoothed']),
    ('own_model', {'scans': 10}, lambda error: error < 0.6)])
def test_example(name, size, holds, tmp_path):
    result = runpy.run_path(str(ROOT / 'examples' / f'{name}.py'))['main'](
        **size, picture=tmp_path / 'picture.png')
    assert holds(result), result
    assert (tmp_path / 'picture.png').stat().st_size > 5000


def test_repaired_gromov_flow_is_the_kalman_filter():
    repaired = runpy.run_path(str(ROOT / 'examples' / 'single_object.py'))['RepairedGromovFlow']
    prior = pfl.MixtureState([0, 0], [[1, 2], [2, 5]], timestamp=T0)
    model = LinearGaussian(2, (0,), [[0.1]])
    kalman = KalmanUpdater(model).update(hypothesis(prior.to_gaussian_state(), [1]))
    ours = repaired(model, np.random.default_rng(0)).update(
        hypothesis(prior.to_particle_state(5000, 0), [1], model))
    assert np.ravel(ours.mean) == pytest.approx(np.ravel(kalman.mean), abs=0.05)
    np.testing.assert_allclose(ours.covar, kalman.covar, rtol=0.1)
