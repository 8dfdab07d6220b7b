"""Load a file of delays, in which each pair of receivers is a sensor.

A row's delay is the arrival time at `receiver_a` minus that at `receiver_b`. Each pair is put in
the order of its receivers' names, so that A,B and B,A are one sensor.
"""
import copy
import datetime
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse import coo_matrix
from scipy.sparse.csgraph import connected_components

from ..batch.measurements import Measurements
from ..core.jit import Array
from ..models import TDOAMeasurementModel
from .loading import NOISE_MARGIN, Loader
from .repeats import find_repeats
from .rows import EMPTY, IMPOSSIBLE, DelaySeries, MeasurementRows
from .times import SECOND


@dataclass
class DelayRows(MeasurementRows):
    """The rows of a file of delays. A block is one pair's delays in one scan."""

    COLUMNS = ('time', 'receiver_a', 'receiver_b', 'tdoa')

    pairs: Array  # (blocks): the index of each block's pair in `models`
    values: Array  # (rows): the delays, in seconds
    models: dict[str, TDOAMeasurementModel]  # by the pair's name
    groups: dict[str, str]  # by the pair's name: the array, or the two, of its receivers

    @classmethod
    def load(cls, loader: Loader) -> 'DelayRows':
        table, receivers = loader.table, loader.receivers
        delays = table.numbers('tdoa')
        receiver_a = receivers.indices(table, 'receiver_a')
        receiver_b = receivers.indices(table, 'receiver_b')
        delays -= loader.clock_offsets[receiver_a] - loader.clock_offsets[receiver_b]
        is_reversed = receiver_a > receiver_b
        delays = np.where(is_reversed, -delays, delays) + 0.0  # adding 0 turns -0 into 0
        first, second = np.minimum(receiver_a, receiver_b), np.maximum(receiver_a, receiver_b)
        rows = np.flatnonzero(_reject_faults(loader, first, second, delays, is_reversed))

        num_receivers = len(receivers.names)
        pair_keys, pairs = np.unique(first[rows] * num_receivers + second[rows],
                                     return_inverse=True)
        scans = loader.nearest_scans(loader.times[rows])
        order = np.lexsort((loader.times[rows], delays[rows], pairs, scans))
        rows, pairs, scans = rows[order], pairs[order], scans[order]
        starts = np.flatnonzero(np.diff(scans * len(pair_keys) + pairs, prepend=-1))
        loader.check_report_sizes(rows, starts)
        models, groups = _describe_pairs(loader, *np.divmod(pair_keys, num_receivers))
        return cls(receivers=receivers.by_name(), origin=loader.origin, step=loader.step,
                   starts=np.append(starts, len(rows)), scans=scans[starts],
                   times=loader.times[rows], courses=loader.courses_by_name(),
                   pairs=pairs[starts], values=delays[rows], models=models, groups=groups)

    @cached_property
    def names(self) -> list[str]:
        """The names of the pairs."""
        return list(self.models)

    def pair_of_each_row(self) -> Array:
        return self.pairs.repeat(np.diff(self.starts))

    def receivers_of(self, pair_name: str) -> tuple[str, str]:
        model = self.models[pair_name]
        if model.receiver_names:
            first, second = model.receiver_names
        else:  # the models of an older pickle have only positions
            first, second = (self._receiver_at(position) for position in model.receivers)
        return first, second

    def _receiver_at(self, position: Array) -> str:
        return next(name for name, other in self.receivers.items() if (other == position).all())

    def has_moving_receiver(self, model: TDOAMeasurementModel) -> bool:
        if not self.courses:
            return False
        return not self.courses.keys().isdisjoint(model.receiver_names or ())

    def measurements(self, block: int, scan_time: datetime.datetime) -> Measurements:
        """Return a block's detections. A moving receiver is where it was at their mean time."""
        rows = slice(self.starts[block], self.starts[block + 1])
        name = self.names[self.pairs[block]]
        model = self.models[name]
        if self.has_moving_receiver(model):
            model = copy.copy(model)
            mean_time = self.times[rows].mean(keepdims=True)
            model.receivers = self.places(model.receiver_names or (), mean_time)[:, 0]
        return Measurements(name, model, scan_time, self.values[None, rows], self.groups[name],
                            clicks=self.times[rows])

    def series(self, max_pairs: int) -> list[DelaySeries]:
        pairs = self.pair_of_each_row()
        busiest = np.argsort(-np.bincount(pairs), kind='stable')[:max_pairs]
        return [DelaySeries(self.names[pair], self.receivers_of(self.names[pair]),
                            self.times[pairs == pair] / SECOND, self.values[pairs == pair])
                for pair in sorted(busiest)]


def _reject_faults(loader: Loader, first: Array, second: Array, delays: Array,
                   is_reversed: Array) -> Array:
    """Return the mask of usable rows. `first` and `second` are the indices of their receivers."""
    receivers, options = loader.receivers, loader.options
    is_empty = ~loader.has_time | np.isnan(delays) | (first < 0)
    usable = loader.reject(np.ones(len(delays), bool), is_empty, EMPTY)
    usable, (first_positions, second_positions) = loader.locate_receivers(usable, first, second)
    baselines = np.linalg.norm(first_positions - second_positions, axis=1)
    is_in_one_place = usable & (baselines == 0) & (first != second)
    if is_in_one_place.any():
        loader.table.fail(int(is_in_one_place.argmax()), 'receiver_a',
                          f'is in the same place as its receiver_b in {receivers.path}')
    usable = loader.reject(usable, first == second, 'a receiver paired with itself')

    pair_keys = first * len(receivers.names) + second
    is_repeat = find_repeats(loader, usable, pair_keys, delays, is_reversed)
    usable = loader.reject(usable, is_repeat, 'a repeat of another row')

    max_delays = baselines / options.propagation_speed + NOISE_MARGIN * options.noise_std
    is_impossible = np.abs(delays) > max_delays
    loader.check_geometry('tdoa', usable, is_impossible)
    return loader.reject(usable, is_impossible, IMPOSSIBLE)


def _describe_pairs(loader: Loader, firsts: Array,
                    seconds: Array) -> tuple[dict[str, TDOAMeasurementModel], dict[str, str]]:
    """Return the model and the group of each pair of receivers' indices, by the pair's name."""
    receivers, options = loader.receivers, loader.options
    arrays = receivers.arrays
    if arrays is None:  # then an array is a set of receivers that pairs join together
        size = len(receivers.names)
        graph = coo_matrix((np.ones(len(firsts)), (firsts, seconds)), (size, size))
        arrays = [str(label) for label in connected_components(graph, directed=False)[1]]
    ndim = 2 * receivers.positions.shape[1]
    models: dict[str, TDOAMeasurementModel] = {}
    groups = {}
    for first, second in zip(firsts, seconds):
        receiver_names = (receivers.names[first], receivers.names[second])
        name = '-'.join(receiver_names)
        while name in models:  # names with hyphens can collide
            name += "'"
        groups[name] = '+'.join(sorted({arrays[first], arrays[second]}))
        models[name] = TDOAMeasurementModel(
            ndim, tuple(range(0, ndim, 2)), np.array([[options.noise_std**2]]),
            receivers.positions[[first, second]], options.propagation_speed,
            receiver_names=receiver_names)
    return models, groups
