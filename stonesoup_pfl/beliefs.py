"""The beliefs about many objects, in a few flat arrays: what the batch methods pass around."""
import datetime
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.special import expit, logit
from stonesoup.types.array import StateVectors

from .core.jit import Array
from .types import BernoulliMixtureState, MixtureState, as_mixture


class Beliefs(NamedTuple):
    """J potential objects with K kernels in all. The arrays are never changed in place."""

    offsets: Array  # (J + 1): object j owns kernels offsets[j] to offsets[j + 1]
    weights: Array  # (K), summing to one for each object
    means: Array  # (K, n)
    covars: Array  # (K, n, n), or (K, 0, 0) for plain particles
    audibility: Array  # (K, G): the chance that each group of sensors can detect the object
    log_odds: Array  # (J) of existence, which keep their digits near 1 as well as near 0
    labels: Array  # (J), rising
    timestamp: Any  # a datetime, or None before the first scan

    @classmethod
    def from_state(cls, state: Any, label: int = 0) -> 'Beliefs':
        state = as_mixture(state)
        weights, means, covars = state._kernels()
        if not weights.all():
            weights, means, covars = (array[weights > 0] for array in (weights, means, covars))
        existence = float(getattr(state, 'existence_probability', 1.0))
        return cls(np.array([0, len(weights)]), weights, means, covars,
                   np.empty((len(weights), 0)), np.array([logit(existence)]), np.array([label]),
                   state.timestamp)

    @classmethod
    def empty(cls, timestamp: datetime.datetime | None = None) -> 'Beliefs':
        return cls(np.zeros(1, np.int64), np.empty(0), np.empty((0, 0)), np.empty((0, 0, 0)),
                   np.empty((0, 0)), np.empty(0), np.empty(0, np.int64), timestamp)

    @classmethod
    def join(cls, parts: Sequence['Beliefs']) -> 'Beliefs':
        filled = [part for part in parts if part.count]
        if len(filled) < 2:
            return filled[0] if filled else parts[0]
        if len({part.covars.shape[1:] for part in filled}) > 1:
            raise ValueError('all objects must have the same dimensions, and be all kernels or '
                             'all plain particles: check the prior tracks and the birth density')
        offsets = [filled[0].offsets]
        for part in filled[1:]:
            offsets.append(part.offsets[1:] + offsets[-1][-1])
        arrays = [np.concatenate(field) for field in zip(*(part[1:-1] for part in filled))]
        return cls._make([np.concatenate(offsets), *arrays, filled[0].timestamp])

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

    def with_kernels(self, offsets: Array, parents: Array, weights: Array) -> 'Beliefs':
        """The same objects, made of copies of the `parents` kernels."""
        return Beliefs(offsets, weights, self.means.take(parents, 0), self.covars.take(parents, 0),
                       self.audibility.take(parents, 0), *self[5:])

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

    def either(self, first: int, second: int) -> 'Beliefs':
        """Join two objects that cannot both exist. The result has the place of the first."""
        owners = np.arange(self.count).repeat(self.sizes)
        log_odds = self.log_odds.copy()
        log_odds[first] = np.logaddexp(log_odds[first], log_odds[second])
        shares = np.ones(self.count)
        shares[[first, second]] = np.exp(self.log_odds[[first, second]] - log_odds[first])
        weights = self.weights * shares[owners]
        owners[owners == second] = first
        order, kept = owners.argsort(kind='stable'), np.arange(self.count) != second
        offsets = np.append(0, np.bincount(owners, minlength=self.count)[kept].cumsum())
        return self.with_kernels(offsets, order, weights[order])._replace(
            log_odds=log_odds[kept], labels=self.labels[kept])

    def state(self, index: int, kind: type[MixtureState] = BernoulliMixtureState,
              **properties: Any) -> Any:
        """One object as a Stone Soup state, which owns its arrays."""
        own = slice(self.offsets[index], self.offsets[index + 1])
        if issubclass(kind, BernoulliMixtureState):
            properties.setdefault('existence_probability', float(expit(self.log_odds[index])))
        properties.setdefault('timestamp', self.timestamp)
        return kind(
            means=self.means[own].copy().T.view(StateVectors), weights=self.weights[own].copy(),
            covars=None if self.are_particles else self.covars[own].copy().transpose(1, 2, 0),
            check=False, **properties)
