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
from ..core.linalg import TINY
from .calling import inherits
from .cells import STD_PER_SIDE
from .model_base import BatchModel
from .pairs import Expansion, expand, gate, gate_threshold

NUM_DRAWS = 200_000  # of each axis, so that a cell's share is known to about 2%
NUM_CELLS = 8000  # over all axes. More would follow the density more closely, and cost time.
MAX_CELLS_PER_AXIS = 80  # so that, on one axis alone, each cell still gets many draws
TAIL_SHARE = 1e-4  # of the draws at either end, which are left out, so that a tail takes no cells
#: Cells beyond each end that repeat the last. Without them, the density at an edge would be half.
NUM_PADDING_CELLS = 2
PROB_GATE = 1 - 1e-6  # a cell adds nothing to a detection outside this gate
MAX_EXPANSIONS = 32  # that are cached, each for a sensor that has not moved


class _Cells(NamedTuple):
    """A Gaussian mixture that stands for the density of the points."""

    weights: Array  # (K)
    centres: Array  # (K, d)
    stds: Array  # (d), the same for all cells


_expansions: dict[Hashable, Expansion] = {}


def check_clutter_model(clutter: ClutterModel) -> None:
    """Refuse a clutter model whose density cannot be found."""
    if not inherits(clutter, ClutterModel, 'function'):
        raise TypeError(f'a {type(clutter).__name__} makes its clutter in a way of its own, so '
                        'its density is not known: give a clutter_spatial_density')
    _sampler(clutter.distribution)


def density(clutter: ClutterModel, model: BatchModel, mapping: list[int], values: Array) -> Array:
    """Return the density at the `values` (z, M). The points are drawn on the axes `mapping`."""
    check_clutter_model(clutter)
    parameters = tuple(tuple(axis) for axis in clutter.dist_params)
    if len(parameters) != len(mapping):
        raise ValueError(f'the ClutterModel has dist_params for {len(parameters)} axes, but the '
                         f'mapping of the {model.name} has {len(mapping)}')
    cells = _cut_into_cells(clutter.distribution, parameters)
    key = clutter.distribution, parameters, model.key
    expanded = _expansions.get(key) if model.key is not None else None
    if expanded is None:
        expanded = _expand(cells, model, mapping)
        if len(_expansions) >= MAX_EXPANSIONS:
            _expansions.clear()
        _expansions[key] = expanded
    num_rows, num_detections = values.shape
    pairs, log_densities, log_weights = gate(
        model, expanded, values, gate_threshold(PROB_GATE, num_rows), cells.weights, scale=1.0,
        log_clutter=np.zeros(num_detections))
    sums = np.bincount(pairs.detections, np.exp(log_densities + log_weights), num_detections)
    return float(clutter.clutter_rate) * sums


def _expand(cells: _Cells, model: BatchModel, mapping: list[int]) -> Expansion:
    count, size = len(cells.weights), model.ndim_state
    means, covars = np.zeros((count, size)), np.zeros((count, size, size))
    means[:, mapping] = cells.centres
    covars[:, mapping, mapping] = cells.stds**2
    return expand(model, means, covars)


def _sampler(distribution: Callable[..., Array]) -> Callable[..., Array]:
    """Return a function that makes many draws of the distribution, with a generator of its own."""
    owner = getattr(distribution, '__self__', None)
    name = getattr(distribution, '__name__', '')
    if getattr(np.random, name, None) is distribution or isinstance(owner, np.random.RandomState):
        return lambda *args: getattr(np.random.RandomState(0), name)(*args, size=NUM_DRAWS)
    if isinstance(owner, np.random.Generator):
        return lambda *args: getattr(np.random.default_rng(0), name)(*args, size=NUM_DRAWS)
    if isinstance(owner, rv_continuous | rv_discrete | rv_frozen) and name == 'rvs':
        return lambda *args: distribution(*args, size=NUM_DRAWS, random_state=0)
    if isinstance(owner, random.Random):
        def one_by_one(*args: float) -> Array:
            draw = getattr(random.Random(0), name)
            return np.array([draw(*args) for _ in range(NUM_DRAWS)])
        return one_by_one
    raise TypeError(f"the density of the ClutterModel's distribution, {name or distribution}, is "
                    'not known: use a method of a NumPy generator or the rvs of a SciPy '
                    'distribution, or give a clutter_spatial_density')


@lru_cache(maxsize=32)
def _cut_into_cells(distribution: Callable[..., Array], parameters: tuple[tuple, ...]) -> _Cells:
    draws = [np.asarray(_sampler(distribution)(*axis), dtype=float) for axis in parameters]
    num_varying_axes = sum(1 for axis_draws in draws if np.ptp(axis_draws) > 0)
    cells_per_axis = round(math.pow(NUM_CELLS, 1 / max(num_varying_axes, 1)))
    cells_per_axis = min(cells_per_axis, MAX_CELLS_PER_AXIS)
    shares, centres, widths = zip(*[_cut_axis(axis_draws, cells_per_axis) for axis_draws in draws])
    weights = reduce(np.multiply.outer, shares).ravel()  # the axes are independent
    grid = np.stack(np.meshgrid(*centres, indexing='ij'), axis=-1)
    return _Cells(weights, grid.reshape(-1, len(draws)), STD_PER_SIDE * np.array(widths))


def _cut_axis(draws: Array, num_cells: int) -> tuple[Array, Array, float]:
    """Return each cell's share of the draws, the cells' centres, and their width."""
    low, high = np.quantile(draws, [TAIL_SHARE, 1 - TAIL_SHARE])
    if low == high:
        return np.ones(1), np.array([low]), 0.0
    width = (high - low) / num_cells
    counts, _ = np.histogram(draws, num_cells, (low, high))
    shares = np.pad(counts / len(draws), NUM_PADDING_CELLS, mode='edge').clip(TINY)
    centres = low + width * (np.arange(-NUM_PADDING_CELLS, num_cells + NUM_PADDING_CELLS) + 0.5)
    return shares, centres, width
