r"""The density, in measurement space, of the false alarms that a stock `ClutterModel` makes.

It draws points :math:`x` at rest from a density :math:`p`, one axis at a time, and measures them:

.. math:: \lambda(z) = \mu \int N(z; h(x), R) \, p(x) \, dx

Here :math:`p` is cut into cells, and :math:`h` is linearised in each. That serves any model, also
one that measures fewer or more things than a point has axes.
"""
import math
import random
from collections.abc import Callable, Hashable
from functools import lru_cache, reduce
from typing import NamedTuple

import numpy as np
from scipy.stats import rv_continuous, rv_discrete
from scipy.stats.distributions import rv_frozen
from stonesoup.models.clutter import ClutterModel

from ..core.jit import Array
from .calling import inherits
from .cells import STD_PER_SIDE
from .models import BatchModel
from .pairs import Expansion, expand, gate, gate_threshold

NUM_DRAWS = 200_000  # of each axis, so that a cell's share is known to about 2%
NUM_CELLS = 8000
MOST_CELLS = 80  # on one axis
TAIL = 1e-4  # of the draws at either end, which are left out, so that a long tail takes no cells
#: Cells beyond each end that repeat the last. Without them, the density at an edge would be half.
MARGIN = 2
PROB_GATE = 1 - 1e-6
MOST_EXPANSIONS = 32  # that are kept, each for a sensor that has not moved


class _Cells(NamedTuple):
    weights: Array  # (K)
    centres: Array  # (K, d)
    stds: Array  # (d)


_expansions: dict[Hashable, Expansion] = {}


def check_clutter_model(clutter: ClutterModel) -> None:
    if not inherits(clutter, ClutterModel, 'function'):
        raise TypeError(f'a {type(clutter).__name__} makes its clutter in a way of its own, so '
                        'its density is not known: give a clutter_spatial_density')
    _sampler(clutter.distribution)


def density(clutter: ClutterModel, model: BatchModel, mapping: list[int], values: Array) -> Array:
    """At each of the `values` (z, M). `mapping` has the axes of the state that it draws."""
    check_clutter_model(clutter)
    parameters = tuple(tuple(axis) for axis in clutter.dist_params)
    if len(parameters) != len(mapping):
        raise ValueError(f'the ClutterModel has dist_params for {len(parameters)} axes, but the '
                         f'mapping of the {model.name} has {len(mapping)}')
    cells = _cells(clutter.distribution, parameters)
    key = clutter.distribution, parameters, model.key
    expanded = _expansions.get(key) if model.key is not None else None
    if expanded is None:
        expanded = _expand(cells, model, mapping)
        if len(_expansions) >= MOST_EXPANSIONS:
            _expansions.clear()
        _expansions[key] = expanded
    pairs, log_densities, log_weights = gate(
        model, expanded, values, gate_threshold(PROB_GATE, len(values)), cells.weights, 1.0,
        np.zeros(values.shape[1]))
    return float(clutter.clutter_rate) * np.bincount(
        pairs.detections, np.exp(log_densities + log_weights), values.shape[1])


def _expand(cells: _Cells, model: BatchModel, mapping: list[int]) -> Expansion:
    count, size = len(cells.weights), model.ndim_state
    means, covars = np.zeros((count, size)), np.zeros((count, size, size))
    means[:, mapping], covars[:, mapping, mapping] = cells.centres, cells.stds**2
    return expand(model, means, covars)


def _sampler(distribution: Callable[..., float]) -> Callable[..., Array]:
    """It draws as the distribution does, but leaves the user's generator alone."""
    owner, name = getattr(distribution, '__self__', None), getattr(distribution, '__name__', '')
    if getattr(np.random, name, None) is distribution or isinstance(owner, np.random.RandomState):
        return lambda *args: getattr(np.random.RandomState(0), name)(*args, size=NUM_DRAWS)
    if isinstance(owner, np.random.Generator):
        return lambda *args: getattr(np.random.default_rng(0), name)(*args, size=NUM_DRAWS)
    if isinstance(owner, rv_continuous | rv_discrete | rv_frozen) and name == 'rvs':
        return lambda *args: distribution(*args, size=NUM_DRAWS, random_state=0)  # type: ignore
    if isinstance(owner, random.Random):
        def one_by_one(*args: float) -> Array:
            draw = getattr(random.Random(0), name)
            return np.array([draw(*args) for _ in range(NUM_DRAWS)])
        return one_by_one
    raise TypeError(f"the density of the ClutterModel's distribution, {name or distribution}, is "
                    'not known: use a method of a NumPy generator or the rvs of a SciPy '
                    'distribution, or give a clutter_spatial_density')


@lru_cache(maxsize=32)
def _cells(distribution: Callable[..., float], parameters: tuple[tuple, ...]) -> _Cells:
    draws = [np.asarray(_sampler(distribution)(*axis), dtype=float) for axis in parameters]
    num_spread = sum(1 for axis in draws if np.ptp(axis) > 0)
    count = min(round(math.pow(NUM_CELLS, 1 / max(num_spread, 1))), MOST_CELLS)
    shares, centres, widths = zip(*(_cut(axis, count) for axis in draws))
    grid = np.stack(np.meshgrid(*centres, indexing='ij'), axis=-1)
    return _Cells(reduce(np.multiply.outer, shares).ravel(), grid.reshape(-1, len(draws)),
                  STD_PER_SIDE * np.array(widths))


def _cut(draws: Array, count: int) -> tuple[Array, Array, float]:
    """One axis: the share and the centre of each cell, and their width."""
    low, high = np.quantile(draws, [TAIL, 1 - TAIL])
    if low == high:
        return np.ones(1), np.array([low]), 0.0
    width = (high - low) / count
    shares = np.histogram(draws, count, (low, high))[0] / len(draws)
    centres = low + width * (np.arange(-MARGIN, count + MARGIN) + 0.5)
    return np.pad(shares, MARGIN, mode='edge').clip(1e-300), centres, width
