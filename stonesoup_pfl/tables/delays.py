"""Files of delays, in which each pair of receivers is a sensor."""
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
from .repeats import repeated_rows
from .rows import EMPTY, IMPOSSIBLE, NOISE_MARGIN, Loading, Rows, Series
from .times import SECOND


@dataclass
class Delays(Rows):
    """A block is one pair's delays in one scan."""

    COLUMNS = ('time', 'receiver_a', 'receiver_b', 'tdoa')

    pairs: Array  # (blocks): each one's place among the models
    values: Array  # (rows)
    models: dict[str, TDOAMeasurementModel]  # by the pair's name
    groups: dict[str, str]

    @classmethod
    def load(cls, file: Loading) -> 'Delays':
        table, receivers, times, dated = file.table, file.receivers, file.times, file.dated
        speed, noise_std = file.options.propagation_speed, file.options.noise_std
        values = table.numbers('tdoa')
        a, b = (receivers.numbers(table, column) for column in ('receiver_a', 'receiver_b'))
        values -= file.clocks[a] - file.clocks[b]
        is_reversed = a > b
        values = np.where(is_reversed, -values, values) + 0.0  # adding 0 turns -0 into 0
        a, b = np.minimum(a, b), np.maximum(a, b)
        usable = file.reject(np.ones(len(a), bool), ~dated | np.isnan(values) | (a < 0), EMPTY)
        usable, ends = file.locate(usable, a, b)
        lengths = np.linalg.norm(ends[0] - ends[1], axis=1)
        for row in np.flatnonzero(usable & (lengths == 0) & (a != b))[:1]:
            table.fail(row, 'receiver_a', f'is in the same place as its receiver_b in '
                                          f'{receivers.path}')
        usable = file.reject(usable, a == b, 'a receiver paired with itself')
        repeated = repeated_rows(file, usable, a * len(receivers.names) + b, values, is_reversed)
        usable = file.reject(usable, repeated, 'a repeat of another row')
        beyond = np.abs(values) > lengths / speed + NOISE_MARGIN * noise_std
        file.check_geometry('tdoa', usable, beyond)
        rows = np.flatnonzero(file.reject(usable, beyond, IMPOSSIBLE))
        pairs, sensors = np.unique(a[rows] * len(receivers.names) + b[rows], return_inverse=True)
        scans = file.scans_of(times[rows])
        order = np.lexsort((times[rows], values[rows], sensors, scans))
        rows, sensors, scans = rows[order], sensors[order], scans[order]
        starts = np.flatnonzero(np.diff(scans * len(pairs) + sensors, prepend=-1))
        file.check_crowding(rows, starts)
        models, groups = _name_pairs(file, *np.divmod(pairs, len(receivers.names)))
        return cls(receivers.by_name(), file.origin, file.step, np.append(starts, len(rows)),
                   scans[starts], times[rows], sensors[starts], values[rows], models, groups,
                   courses=file.courses())

    @cached_property
    def names(self) -> list[str]:
        return list(self.models)

    def moves(self, model: TDOAMeasurementModel) -> bool:
        return bool(self.courses and self.courses.keys() & set(model.receiver_names or ()))

    def measurements(self, block: int, stamp: datetime.datetime) -> Measurements:
        """One block, in the scan of this time."""
        own = slice(self.starts[block], self.starts[block + 1])
        name = self.names[self.pairs[block]]
        model = self.models[name]
        if self.moves(model):
            model = copy.copy(model)
            model.receivers = self.places(
                model.receiver_names or (), self.times[own].mean(keepdims=True))[:, 0]
        return Measurements(name, model, stamp, self.values[None, own], self.groups[name],
                            clicks=self.times[own])

    def _ends(self, name: str) -> tuple[str, str]:
        """A stored reader's models may have no names."""
        first, second = self.models[name].receiver_names or (
            next(own for own, place in self.receivers.items() if (place == end).all())
            for end in self.models[name].receivers)
        return first, second

    def series(self, most: int) -> list[Series]:
        pairs = self.pairs.repeat(np.diff(self.starts))
        busiest = np.argsort(-np.bincount(pairs), kind='stable')[:most]
        return [Series(self.names[one], self._ends(self.names[one]),
                       self.times[pairs == one] / SECOND, self.values[pairs == one])
                for one in sorted(busiest)]


def _name_pairs(file: Loading, first: Array,
                second: Array) -> tuple[dict[str, TDOAMeasurementModel], dict[str, str]]:
    """Each pair's model and group."""
    receivers, size = file.receivers, len(file.receivers.names)
    models: dict[str, TDOAMeasurementModel] = {}
    groups = {}
    # Without an array column, the receivers that pairs join together are an array.
    arrays = receivers.arrays or [str(label) for label in connected_components(
        coo_matrix((np.ones(len(first)), (first, second)), (size, size)), False)[1]]
    for a, b in zip(first, second):
        name = f'{receivers.names[a]}-{receivers.names[b]}'
        while name in models:  # names with hyphens can collide
            name += "'"
        groups[name] = '+'.join(sorted({arrays[a], arrays[b]}))
        ndim = 2 * receivers.positions.shape[1]
        models[name] = TDOAMeasurementModel(
            ndim, tuple(range(0, ndim, 2)), np.array([[file.options.noise_std**2]]),
            receivers.positions[[a, b]], file.options.propagation_speed,
            receiver_names=(receivers.names[a], receivers.names[b]))
    return models, groups
