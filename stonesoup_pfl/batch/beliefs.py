"""The beliefs about many objects, in a few flat arrays: what the batch methods pass around."""
import datetime
from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np
from scipy.special import expit, logit
from stonesoup.types.array import StateVectors
from stonesoup.types.state import State

from ..core import mixture
from ..core.jit import Array
from ..support import angular
from ..support.angular import Angles
from ..types import Mixture, MixtureState, as_mixture


def take_rows(array: Array, rows: Array) -> Array:
    # NumPy visits even empty rows, and its check of each index costs as much as a short row.
    return array.take(rows, 0, mode='clip') if array.size else np.empty(
        (len(rows), *array.shape[1:]))


def is_among(labels: Array, others: Array | Sequence[int]) -> Array:
    """`np.isin`, which for a few labels takes ten times as long."""
    wanted = set(np.asarray(others).tolist())
    return np.array([label in wanted for label in labels.tolist()], bool)


class Beliefs(NamedTuple):
    """J potential objects with K kernels in all. The arrays are never changed in place."""

    offsets: Array  # (J + 1): object j owns kernels offsets[j] to offsets[j + 1]
    weights: Array  # (K), summing to one for each object
    means: Array  # (K, n)
    covars: Array  # (K, n, n), or (K, 0, 0) for plain particles
    audibility: Array  # (K, G): the chance that each group of sensors can detect the object
    log_odds: Array  # (J) of existence, which keep their digits near 1 as well as near 0
    labels: Array  # (J), rising
    timestamp: datetime.datetime | None  # None for a state that has no time
    angles: Angles = ()  # on these axes, one object's kernels lie within half a turn of its mean
    scan_noise_scale: float | None = None  # asks a predictor for a move inside a scan: see `Mover`
    #: (K): each kernel's prior kernel, or -1. From an update that is to pool, until reduction.
    parents: Array | None = None
    #: (K, M): the chance that each kernel followed each model of a switching one. NaN if unknown.
    modes: Array | None = None

    @classmethod
    def of_one(cls, weights: Array, means: Array, covars: Array, angles: Angles = ()) -> 'Beliefs':
        """One object that is certain to exist."""
        return cls(np.array([0, len(weights)]), weights, means, covars,
                   np.empty((len(weights), 0)), np.array([np.inf]), np.array([0]), None, angles)

    @classmethod
    def from_state(cls, state: State, label: int = 0) -> 'Beliefs':
        state = as_mixture(state)
        weights, means, covars = state._kernels()
        modes = state._modes
        modes = modes[weights > 0] if modes is not None and len(modes) == len(weights) else None
        if not weights.all():
            weights, means, covars = (array[weights > 0] for array in (weights, means, covars))
        existence = float(getattr(state, 'existence_probability', 1.0))
        return cls.of_one(weights, means, covars, angular.angles_of(state.means))._replace(
            log_odds=np.array([logit(existence)]), labels=np.array([label]),
            timestamp=state.timestamp, modes=modes)

    @classmethod
    def empty(cls, timestamp: datetime.datetime | None = None, angles: Angles = ()) -> 'Beliefs':
        return cls(np.zeros(1, np.int64), np.empty(0), np.empty((0, 0)), np.empty((0, 0, 0)),
                   np.empty((0, 0)), np.empty(0), np.empty(0, np.int64), timestamp, angles)

    @classmethod
    def join(cls, parts: Sequence['Beliefs']) -> 'Beliefs':
        if len(parts) == 1:
            return parts[0]
        angles = reduce(angular.union, [part.angles for part in parts])
        filled = [part for part in parts if part.count] or parts[:1]
        if len(filled) == 1:
            return filled[0]._replace(angles=angles)
        if len({(part.means.shape[1], part.are_particles) for part in filled}) > 1:
            raise ValueError('all objects must have the same dimensions, and be all kernels or '
                             'all plain particles: check the prior tracks and the birth density')
        offsets = [filled[0].offsets]
        for part in filled[1:]:
            offsets.append(part.offsets[1:] + offsets[-1][-1])
        arrays = {name: np.concatenate([getattr(part, name) for part in filled])
                  for name in ('weights', 'means', 'covars', 'audibility', 'log_odds', 'labels')}
        if any(part.parents is not None for part in filled):
            arrays['parents'] = np.concatenate([
                np.full(len(part.weights), -1) if part.parents is None else part.parents
                for part in filled])
        if width := max([part.modes.shape[1] for part in filled if part.modes is not None],
                        default=0):
            arrays['modes'] = np.concatenate([
                np.full((len(part.weights), width), np.nan) if part.modes is None else part.modes
                for part in filled])
        return cls(np.concatenate(offsets), timestamp=filled[0].timestamp, angles=angles,
                   scan_noise_scale=None, **arrays)

    @property
    def count(self) -> int:  # type: ignore[override]
        return len(self.labels)

    @property
    def sizes(self) -> Array:
        return self.offsets[1:] - self.offsets[:-1]

    @property
    def existence(self) -> Array:
        return expit(self.log_odds)

    @property
    def are_particles(self) -> bool:
        return self.covars.shape[1] == 0

    def moments(self) -> tuple[Array, Array]:
        """Each object's mean (J, n) and covariance (J, n, n)."""
        return mixture.moments(self.offsets, self.weights, self.means, self.covars)

    def pooled(self) -> 'Beliefs':
        """With one kernel for each object, which has its moments."""
        count = self.count
        return Beliefs(
            np.arange(count + 1), np.ones(count), *self.moments(), self._averaged(self.audibility),
            self.log_odds, self.labels, self.timestamp, self.angles,
            modes=None if self.modes is None else self._averaged(self.modes))

    def _averaged(self, chances: Array) -> Array:
        if not chances.size:
            return chances[:self.count]
        return np.minimum(np.add.reduceat(self.weights[:, None] * chances, self.offsets[:-1]), 1)

    def next_label(self, lowest: int) -> int:
        """The first label from `lowest` onward that is above all of these objects'."""
        return int(self.labels.max(initial=lowest - 1)) + 1

    def first_kernel(self, label: int) -> int:
        """Where the kernels of the objects from this label onward begin."""
        return int(self.offsets[self.labels.searchsorted(label)])

    def gathered(self, axes: Sequence[int] = ()) -> 'Beliefs':
        """With each object's kernels on one side of the wrap, on its angles and on `axes`."""
        if not self.angles and not axes:
            return self
        axes = sorted({*angular.wrapping(self.angles), *axes})
        return self._replace(means=angular.gathered(self.offsets, self.weights, self.means, axes))

    def with_kernels(self, offsets: Array, parents: Array, weights: Array) -> 'Beliefs':
        """The same objects, made of copies of the `parents` kernels."""
        return Beliefs(offsets, weights, take_rows(self.means, parents),
                       take_rows(self.covars, parents), take_rows(self.audibility, parents),
                       self.log_odds, self.labels, self.timestamp, self.angles,
                       parents=None if self.parents is None else self.parents[parents],
                       modes=None if self.modes is None else self.modes[parents])

    def separate(self, kernels: Array) -> 'Beliefs':
        """Copies of these kernels, each as an object of its own."""
        count = len(kernels)
        return self.with_kernels(np.arange(count + 1), kernels, np.ones(count))._replace(
            log_odds=np.zeros(count), labels=np.arange(count))

    def select(self, kept: Array) -> 'Beliefs':
        """The objects for which `kept` (J) is true."""
        if np.count_nonzero(kept) == len(kept):
            return self
        sizes = self.sizes
        kernels = kept.repeat(sizes).nonzero()[0]
        offsets = np.zeros(np.count_nonzero(kept) + 1, np.int64)
        sizes[kept].cumsum(out=offsets[1:])
        return self.with_kernels(offsets, kernels, self.weights[kernels])._replace(
            log_odds=self.log_odds[kept], labels=self.labels[kept])

    def having(self, labels: Array) -> 'Beliefs':
        return self.select(is_among(self.labels, labels))

    def without(self, labels: Array) -> 'Beliefs':
        return self.select(~is_among(self.labels, labels))

    def in_order(self) -> 'Beliefs':
        """With the objects sorted by their labels."""
        order = self.labels.argsort()
        kernels = self.labels.repeat(self.sizes).argsort(kind='stable')
        return self.with_kernels(np.append(0, self.sizes[order].cumsum()), kernels,
                                 self.weights[kernels])._replace(
            log_odds=self.log_odds[order], labels=self.labels[order])

    def state(self, index: int, kind: type[Mixture], **properties: object) -> Mixture:
        """One object as a Stone Soup state, which owns its arrays."""
        own = slice(self.offsets[index], self.offsets[index + 1])
        state = kind._from_valid({
            'means': angular.typed(self.means[own].copy().T, self.angles).view(StateVectors),
            'covars': None if self.are_particles else self.covars[own].copy().transpose(1, 2, 0),
            'weights': self.weights[own].copy(), 'timestamp': self.timestamp,
            'existence_probability': float(expit(self.log_odds[index])), **properties})
        if self.modes is not None:
            state._modes = self.modes[own].copy()
        return state

    def like(self, state: State) -> MixtureState:
        """The state as a mixture, with the kernels of the one object here in place of its own."""
        own = self.state(0, MixtureState)
        return own._pass_modes(
            State.from_state(as_mixture(state), own.means, own.covars, weights=own.weights))
