"""The beliefs about many potential objects, in a few flat arrays.

A *potential object* has a probability of existence and a density, which is a mixture of Gaussian
*kernels*. A kernel without a covariance is a *plain particle*. An object's *label* is a number
that stays with it from scan to scan, while its index in the arrays does not.
"""
import datetime
from collections.abc import Sequence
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
    """Return `array[rows]`, for rows that are known to be valid."""
    # NumPy visits even empty rows, and its check of each index costs as much as a short row.
    if not array.size:
        return np.empty((len(rows), *array.shape[1:]))
    return array.take(rows, 0, mode='clip')


def is_among(labels: Array, others: Array | Sequence[int]) -> Array:
    """Do what `np.isin` does. For a few labels, that takes ten times as long."""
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
    #: If set, a predictor applies no survival, and scales its noise by this. See `motion.Mover`.
    scan_noise_scale: float | None = None
    #: (K): the prior kernel that each came from, or -1. An update sets it if the reducer is to
    #: pool the kernels of each parent, and the reducer clears it.
    parents: Array | None = None
    #: (K, M): the chance that each kernel followed each model of a switching one. NaN if unknown.
    modes: Array | None = None

    @classmethod
    def of_one(cls, weights: Array, means: Array, covars: Array, angles: Angles = ()) -> 'Beliefs':
        """Return one object that is certain to exist."""
        return cls(np.array([0, len(weights)]), weights, means, covars,
                   np.empty((len(weights), 0)), np.array([np.inf]), np.array([0]), None, angles)

    @classmethod
    def from_state(cls, state: State, label: int = 0) -> 'Beliefs':
        """Return the state as one object, without any kernels that have no weight."""
        state = as_mixture(state)
        weights, means, covars = state._kernels()
        modes = None
        if state._modes is not None and len(state._modes) == len(weights):
            modes = state._modes[weights > 0]
        if not weights.all():
            has_weight = weights > 0
            weights, means, covars = weights[has_weight], means[has_weight], covars[has_weight]
        existence = float(getattr(state, 'existence_probability', 1.0))
        return cls.of_one(weights, means, covars, angular.angles_of(state.means))._replace(
            log_odds=np.array([logit(existence)]), labels=np.array([label]),
            timestamp=state.timestamp, modes=modes)

    @classmethod
    def empty(cls, timestamp: datetime.datetime | None = None, angles: Angles = ()) -> 'Beliefs':
        return cls(np.zeros(1, np.int64), np.empty(0), np.empty((0, 0)), np.empty((0, 0, 0)),
                   np.empty((0, 0)), np.empty(0), np.empty(0, np.int64), timestamp, angles)

    @classmethod
    def join(cls, groups: Sequence['Beliefs']) -> 'Beliefs':
        """Return the objects of all the groups, in order. They must be at one time."""
        if len(groups) == 1:
            return groups[0]
        angles = groups[0].angles
        for group in groups[1:]:
            angles = angular.union(angles, group.angles)
        groups = [group for group in groups if group.count] or groups[:1]
        if len(groups) == 1:
            return groups[0]._replace(angles=angles)
        if len({(group.means.shape[1], group.are_particles) for group in groups}) > 1:
            raise ValueError('all objects must have the same dimensions, and be all kernels or '
                             'all plain particles: check the prior tracks and the birth density')
        offsets = [groups[0].offsets]
        for group in groups[1:]:
            num_earlier_kernels = offsets[-1][-1]
            offsets.append(group.offsets[1:] + num_earlier_kernels)
        parents = modes = None
        if any(group.parents is not None for group in groups):
            parents = np.concatenate([
                np.full(len(group.weights), -1) if group.parents is None else group.parents
                for group in groups])
        mode_counts = [group.modes.shape[1] for group in groups if group.modes is not None]
        if any(mode_counts):
            modes = np.concatenate([
                np.full((len(group.weights), max(mode_counts)), np.nan)
                if group.modes is None else group.modes for group in groups])
        return cls(np.concatenate(offsets),
                   np.concatenate([group.weights for group in groups]),
                   np.concatenate([group.means for group in groups]),
                   np.concatenate([group.covars for group in groups]),
                   np.concatenate([group.audibility for group in groups]),
                   np.concatenate([group.log_odds for group in groups]),
                   np.concatenate([group.labels for group in groups]),
                   groups[0].timestamp, angles, parents=parents, modes=modes)

    @property
    def count(self) -> int:  # type: ignore[override]
        return len(self.labels)

    @property
    def sizes(self) -> Array:
        """How many kernels each object has, (J)."""
        return self.offsets[1:] - self.offsets[:-1]

    @property
    def existence(self) -> Array:
        return expit(self.log_odds)

    @property
    def are_particles(self) -> bool:
        return self.covars.shape[1] == 0

    def moments(self) -> tuple[Array, Array]:
        """Return each object's mean (J, n) and covariance (J, n, n)."""
        return mixture.moments(self.offsets, self.weights, self.means, self.covars)

    def pooled(self) -> 'Beliefs':
        """Return the objects with one kernel each, which has the moments of its mixture."""
        count = self.count
        means, covars = self.moments()
        modes = None if self.modes is None else self._mean_by_object(self.modes)
        return Beliefs(
            np.arange(count + 1), np.ones(count), means, covars,
            self._mean_by_object(self.audibility), self.log_odds, self.labels, self.timestamp,
            self.angles, modes=modes)

    def _mean_by_object(self, probabilities: Array) -> Array:
        if not probabilities.size:
            return probabilities[:self.count]
        means = np.add.reduceat(self.weights[:, None] * probabilities, self.offsets[:-1])
        return np.minimum(means, 1)  # which rounding may have passed

    def next_label(self, lowest: int) -> int:
        """Return the first label from `lowest` onward that is above all of these objects'."""
        return int(self.labels.max(initial=lowest - 1)) + 1

    def first_kernel(self, label: int) -> int:
        """Return where the kernels of the objects from this label onward begin."""
        return int(self.offsets[self.labels.searchsorted(label)])

    def gathered(self, axes: Sequence[int] = ()) -> 'Beliefs':
        """Move kernels by whole turns to lie about their object's mean, on angles and `axes`."""
        if not self.angles and not axes:
            return self
        axes = sorted({*angular.wrapping(self.angles), *axes})
        return self._replace(means=angular.gathered(self.offsets, self.weights, self.means, axes))

    def with_kernels(self, offsets: Array, parents: Array, weights: Array) -> 'Beliefs':
        """Return the same objects, made of copies of the `parents` kernels."""
        return Beliefs(offsets, weights, take_rows(self.means, parents),
                       take_rows(self.covars, parents), take_rows(self.audibility, parents),
                       self.log_odds, self.labels, self.timestamp, self.angles,
                       parents=None if self.parents is None else self.parents[parents],
                       modes=None if self.modes is None else self.modes[parents])

    def separate(self, kernels: Array) -> 'Beliefs':
        """Return copies of these kernels, each as an object of its own."""
        count = len(kernels)
        return self.with_kernels(np.arange(count + 1), kernels, np.ones(count))._replace(
            log_odds=np.zeros(count), labels=np.arange(count))

    def select(self, is_selected: Array) -> 'Beliefs':
        """Return the objects for which `is_selected` (J) is true."""
        if np.count_nonzero(is_selected) == len(is_selected):
            return self
        sizes = self.sizes
        kernels = is_selected.repeat(sizes).nonzero()[0]
        offsets = np.zeros(np.count_nonzero(is_selected) + 1, np.int64)
        sizes[is_selected].cumsum(out=offsets[1:])
        return self.with_kernels(offsets, kernels, self.weights[kernels])._replace(
            log_odds=self.log_odds[is_selected], labels=self.labels[is_selected])

    def with_labels(self, labels: Array) -> 'Beliefs':
        return self.select(is_among(self.labels, labels))

    def without(self, labels: Array) -> 'Beliefs':
        return self.select(~is_among(self.labels, labels))

    def in_order(self) -> 'Beliefs':
        """Return the objects sorted by their labels."""
        order = self.labels.argsort()
        kernels = self.labels.repeat(self.sizes).argsort(kind='stable')
        offsets = np.append(0, self.sizes[order].cumsum())
        return self.with_kernels(offsets, kernels, self.weights[kernels])._replace(
            log_odds=self.log_odds[order], labels=self.labels[order])

    def state(self, index: int, kind: type[Mixture], **properties: object) -> Mixture:
        """Return one object as a Stone Soup state of this class, which owns its arrays."""
        kernels = slice(self.offsets[index], self.offsets[index + 1])
        means = angular.with_angle_types(self.means[kernels].copy().T, self.angles)
        covars = None if self.are_particles else self.covars[kernels].copy().transpose(1, 2, 0)
        state = kind._from_valid({
            'means': means.view(StateVectors), 'covars': covars,
            'weights': self.weights[kernels].copy(), 'timestamp': self.timestamp,
            'existence_probability': float(expit(self.log_odds[index])), **properties})
        if self.modes is not None:
            state._modes = self.modes[kernels].copy()
        return state

    def as_state_like(self, state: State) -> MixtureState:
        """Return the state as a mixture, with the first object's kernels in place of its own."""
        source = self.state(0, MixtureState)
        result = State.from_state(
            as_mixture(state), source.means, source.covars, weights=source.weights)
        return source._pass_modes(result)
