"""The compiled numerics, against LAPACK, integration and enumeration."""
import itertools
import subprocess
import sys

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from stonesoup_pfl.core import association, flow, gating, importance, linalg, loops, resampling


@pytest.mark.parametrize('rank', [1, 2, 4])
def test_cholesky_reproduces_singular_matrices_too(rank):
    roots = np.random.default_rng(rank).normal(size=(4, rank, 9))
    matrices = np.einsum('ijk,ljk->ilk', roots, roots)
    lower = linalg.cholesky(matrices)
    assert np.einsum('ijk,ljk->ilk', lower, lower) == pytest.approx(matrices, abs=1e-7)


@pytest.mark.parametrize('shape', [(2, 3), (3, 3), (7, 2)])
def test_orthogonal_rows_have_the_singular_values(shape):
    stack = np.random.default_rng(0).normal(size=(*shape, 1))
    expected = np.linalg.svd(stack[..., 0], compute_uv=False)
    linalg.orthogonalise_rows(stack, np.zeros((shape[0], 1, 1)))
    lengths = np.sort(np.linalg.norm(stack[..., 0], axis=1))[::-1]
    assert lengths == pytest.approx([*expected, *[0] * (shape[0] - len(expected))])


@pytest.mark.parametrize('rows', [1, 2, 4])
def test_exact_step_solves_the_papers_differential_equation(rows):
    generator = np.random.default_rng(rows)
    slopes, z, start = (generator.normal(size=shape) for shape in ((rows, 3), rows, 3))

    def velocity(t, x):
        a = -slopes.T @ np.linalg.solve(t * slopes @ slopes.T + np.eye(rows), slopes) / 2
        return a @ x + (np.eye(3) + 2 * t * a) @ (np.eye(3) + t * a) @ slopes.T @ z

    expected = solve_ivp(velocity, (0.1, 0.7), start, rtol=1e-11, atol=1e-12).y[:, -1]
    means, maps = start.reshape(3, 1, 1).copy(), np.eye(3)[..., None].copy()
    log_mapping, _ = flow.advance(slopes[..., None].copy(), z.reshape(-1, 1, 1),
                                  np.zeros((rows, 1, 1)), np.zeros((rows, rows, 1)), 0.1, 0.7,
                                  means, maps)
    assert means.ravel() == pytest.approx(expected, abs=1e-8)
    assert log_mapping[0] == pytest.approx(np.log(np.linalg.det(maps[..., 0])))


def test_draws_have_exact_moments():
    draws = importance.standard_draws(np.random.default_rng(0), 3, 1)
    assert draws.mean(axis=1) == pytest.approx(0, abs=1e-14)
    assert np.cov(draws, ddof=0) == pytest.approx(np.eye(3))


def test_weighted_moments_match_numpy_far_below_underflow():
    generator = np.random.default_rng(0)
    particles, logs = generator.normal(size=(2, 1, 50)), generator.normal(0, 8, (1, 50))
    means, covars, evidence, effective = importance.weighted_moments(particles, logs - 5000)
    weights = np.exp(logs[0])
    assert means.ravel() == pytest.approx(np.average(particles[:, 0], 1, weights), rel=1e-9)
    assert covars[..., 0] == pytest.approx(np.cov(particles[:, 0], aweights=weights, ddof=0))
    assert evidence[0] + 5000 == pytest.approx(np.log(weights.mean()), rel=1e-9)
    assert effective[0] == pytest.approx(weights.sum()**2 / (weights**2).sum())


@pytest.mark.parametrize('periodic, span', [(False, 3), (True, 3), (True, 9)])
def test_gate_finds_what_a_search_of_all_pairs_finds(periodic, span):
    generator = np.random.default_rng(1)
    values = generator.uniform(-span, span, (2, 40))
    values = np.ascontiguousarray(values[:, values[0].argsort()])
    predicted, bias = generator.uniform(-9, 9, (2, 1, 30)), generator.normal(size=(2, 1, 30))
    spread = np.tril(generator.uniform(1, 2, (30, 2, 2))).transpose(1, 2, 0).copy()
    whitener = np.array([[4.0, 0], [1, 2]])
    weights, clutter = generator.random(30), generator.random(40)
    kernels, detections, _, log_priors = gating.gate(
        values, predicted, bias, spread, whitener, np.array([periodic, False]), np.array([6.0]),
        0.0, weights, 0.9, np.log(clutter))
    assert np.exp(log_priors) == pytest.approx(0.9 * weights[kernels] / clutter[detections])
    expected = []
    for k, m in itertools.product(range(30), range(40)):
        gap = values[:, m] - predicted[:, 0, k]
        if periodic:
            gap[0] = np.angle(np.exp(1j * gap[0]))
        if np.sum(np.linalg.solve(spread[..., k], whitener @ gap - bias[:, 0, k])**2) <= 6:
            expected.append((k, m))
    assert expected and sorted(zip(kernels, detections)) == expected


def marginals(ratios, births, max_exact=0):
    """From the messages: the probability (J, M) of each edge, and (M) of each birth."""
    objects, detections = (index.copy() for index in np.nonzero(ratios))
    logs = np.log(ratios[objects, detections])
    with np.errstate(divide='ignore'):
        log_kappa, log_iota = loops.messages(
            objects, detections, logs, np.log(births), 1e-12, 1000, max_exact)
    result = np.zeros(ratios.shape)
    result[objects, detections] = association.object_totals(
        np.zeros(len(ratios)), objects, logs, log_kappa)[1]
    newborn = births * np.exp(log_iota)
    return result, newborn / (1 + newborn)


def enumerated(ratios, births):
    """The same, from a list of all assignments. An object's choice is -1 for a miss."""
    result, free = np.zeros(ratios.shape), np.zeros(len(births))
    total = 0
    for choice in itertools.product(range(-1, len(births)), repeat=len(ratios)):
        edges = [(j, m) for j, m in enumerate(choice) if m >= 0]
        if len({m for _, m in edges}) == len(edges):
            unused = [m for m in range(len(births)) if m not in choice]
            weight = np.prod([ratios[edge] for edge in edges]) * np.prod(1 + births[unused])
            total += weight
            free[unused] += weight
            for edge in edges:
                result[edge] += weight
    return result / total, free / total * births / (1 + births)


@pytest.mark.parametrize('seed', range(10))
def test_association_equals_enumeration_on_trees(seed):
    generator = np.random.default_rng(seed)
    tree = np.array([[1, 1, 0, 0], [0, 1, 1, 1], [0, 0, 1, 0], [0, 1, 0, 0]])
    ratios, births = tree * generator.lognormal(0, 3, (4, 4)), generator.lognormal(-1, 1, 4)
    for actual, expected in zip(marginals(ratios, births), enumerated(ratios, births)):
        assert actual == pytest.approx(expected, abs=1e-9)


@pytest.mark.parametrize('seed', range(10))
def test_association_is_close_to_enumeration_on_loops(seed):
    ratios, births = np.random.default_rng(seed).lognormal(0, 1, (3, 4)), np.full(4, 0.1)
    assert marginals(ratios, births)[0] == pytest.approx(enumerated(ratios, births)[0], abs=0.05)


@pytest.mark.parametrize('seed', range(10))
def test_tight_loops_are_solved_exactly(seed):
    generator = np.random.default_rng(seed)
    ratios, births = generator.uniform(10, 900, (5, 6)), generator.uniform(0, 1, 6)
    ratios[:3, 3:] = ratios[3:, :3] = ratios[0, 1] = 0  # two clusters
    expected_edges, expected_births = enumerated(ratios, births)
    edges, newborn = marginals(ratios, births, max_exact=3)
    assert edges == pytest.approx(expected_edges, abs=1e-9)
    assert newborn == pytest.approx(expected_births)

    # Each cluster has three detections, so a lower limit leaves the messages as they were.
    assert (marginals(ratios, births, max_exact=2)[0] == marginals(ratios, births)[0]).all()
    assert np.abs(marginals(ratios, births)[0] - expected_edges).max() > 0.01

    ratios[0, 4] = 0.5  # a weak edge between them
    edges, _ = marginals(ratios, births, max_exact=3)
    assert edges == pytest.approx(enumerated(ratios, births)[0], abs=5e-3)


def test_a_loop_corrects_its_messages_to_new_objects_and_to_weak_edges():
    ratios, births = np.array([[500, 500, 0], [500, 500, 0], [1e-4, 0, 1.0]]), np.full(3, 0.01)
    corrected = marginals(ratios, births, max_exact=10)
    for actual, expected in zip(corrected, enumerated(ratios, births)):
        assert actual == pytest.approx(expected, rel=0.01)
    # Propagation alone is far off here, so it was the correction that was tested.
    assert marginals(ratios, births)[1][0] > 5 * enumerated(ratios, births)[1][0]


@pytest.mark.parametrize('ratios, expected', [
    ([[1e300, 1e-300], [1e-300, 1e300]], [[1, 0], [0, 1]]),
    ([[1e300], [1e300]], [[0.5], [0.5]]),
    ([[1e300, 1e300], [1e300, 1e300]], [[0.5, 0.5], [0.5, 0.5]]),
    ([[3e17], [1e17]], [[0.75], [0.25]]),
    ([[1e-300, 1e-300]], [[0, 0]])])
def test_association_survives_extreme_ratios(ratios, expected):
    actual = marginals(np.array(ratios), np.zeros(len(ratios[0])), max_exact=10)[0]
    assert actual == pytest.approx(np.array(expected), abs=1e-3)


@pytest.mark.parametrize('limit, floor', [(100, 0.0), (400, 1.0)])
def test_thinning_keeps_the_sum_and_the_heavy_weights_and_is_unbiased_beside_them(limit, floor):
    weights = np.random.default_rng(0).lognormal(0, 2, 400)
    results = np.tile(weights, (20_000, 1))
    for result, uniform in zip(results, (np.arange(20_000) + 0.5) / 20_000):
        resampling.thin(result, limit, floor, uniform)
    assert np.count_nonzero(results, axis=1).max() <= min(limit, 350)
    assert results.sum(axis=1) == pytest.approx(weights.sum())
    assert results[:, weights.argmax()].all()
    relative = results / results[:, [weights.argmax()]] * weights.max()
    assert relative.mean(axis=0) == pytest.approx(weights, abs=0.003)


def test_compiles_where_no_cache_can_be_written():
    # Permissions do not bind the superuser, so the folders are made to refuse in another way.
    script = """
from numba.core import caching
def refuse(self):
    raise PermissionError
getattr(caching, '_CacheLocator').ensure_cache_path = refuse
from stonesoup_pfl.core import linalg
assert type(linalg.identities._cache).__name__ == 'NullCache'
assert linalg.identities(2, 1).sum() == 2
"""
    subprocess.run([sys.executable, '-c', script], check=True)
