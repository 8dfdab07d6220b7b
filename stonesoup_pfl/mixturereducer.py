"""The reducers, which keep each object's mixture to a fixed number of kernels.

An update turns a kernel into one for the miss and one for each detection near it, so the tracker
reduces after every report. A *plain particle* is a kernel that has no covariance.
"""
from abc import abstractmethod
from typing import overload

import numpy as np
from stonesoup.mixturereducer.base import MixtureReducer
from stonesoup.types.state import State

from .batch.beliefs import Beliefs
from .core import redrawing, reduction, resampling
from .support import checks, seeding
from .support.properties import Property
from .types import MixtureState


class _Reducer(MixtureReducer):
    """Lets a reducer of beliefs take a single state too."""

    @overload
    def reduce(self, state: Beliefs) -> Beliefs: ...

    @overload
    def reduce(self, state: State) -> MixtureState: ...

    def reduce(self, state: Beliefs | State) -> Beliefs | MixtureState:
        """Return a state of the same kind with fewer kernels.

        The tracker passes the beliefs about all its objects in place of one state.
        """
        if isinstance(state, Beliefs):
            return self._reduce(state) if state.count else state
        reduced = self._reduce(Beliefs.from_state(state))
        return self.unpack(reduced).as_state_like(state)

    @abstractmethod
    def _reduce(self, beliefs: Beliefs) -> Beliefs:
        """Reduce the mixtures of one object or more. Copies of a particle may be left packed."""

    def unpack(self, beliefs: Beliefs) -> Beliefs:
        """Write out the copies of plain particles that :meth:`reduce` has left packed.

        The tracker calls this before its objects move. This reducer packs none, so it returns the
        beliefs as they are.
        """
        return beliefs


class KernelReducer(_Reducer):
    r"""Merges kernels that are alike, and then resamples the light ones if too many are left.

    Kernels with weights :math:`w_k`, means :math:`m_k` and covariances :math:`P_k` merge into

    .. math:: w = \sum_k w_k, \qquad m = \sum_k \frac{w_k}{w} m_k, \qquad
              P = \sum_k \frac{w_k}{w} \left(P_k + (m_k - m) (m_k - m)^T\right)

    So merging keeps the mixture's mean and covariance exactly. Resampling keeps them on average,
    and leaves the heavy kernels whole. ``reduce(state)`` returns the reduced state.
    """

    max_kernels: int = Property(default=200, doc='The most kernels that one object keeps.')
    merge_threshold: float = Property(
        default=1.0,
        doc='A kernel joins a heavier one if its Kullback-Leibler divergence from it is at most '
            r'this. At 1, two kernels of one shape merge within :math:`\sqrt{2}` standard '
            'deviations.')
    merge_existence: float = Property(
        default=0.1,
        doc='The kernels of an object that is less likely than this are only resampled, and not '
            'merged. Nearly all such objects are clutter, and soon gone.')
    seed: int | None = Property(
        default=0, doc='The seed of the resampling. ``None`` makes it unrepeatable.')

    def __init__(self, *args: object, **kwargs: object) -> None:
        super().__init__(*args, **kwargs)
        checks.whole_number('max_kernels', self.max_kernels)
        checks.non_negative('merge_threshold', self.merge_threshold)
        checks.probability('merge_existence', self.merge_existence)
        checks.seed(self.seed)

    def _merge_limits(self) -> tuple[float, float]:
        """Return the `merge_existence` and `merge_threshold` that are in effect."""
        if self.max_kernels == 1:  # merge them all, since the moments say more than one sample
            return 0.0, np.inf
        return float(self.merge_existence), float(self.merge_threshold)

    def _reduce(self, beliefs: Beliefs) -> Beliefs:
        if len(beliefs.weights) == beliefs.count:  # each object has one kernel
            return beliefs
        if beliefs.are_particles:
            resampler = KernelResampler(self.max_kernels, seed=self.seed)
            return resampler.unpack(resampler.reduce(beliefs))
        min_existence, max_divergence = self._merge_limits()
        # Audibilities and mode probabilities are averaged alike, so they are merged as one table.
        probabilities = beliefs.audibility
        if beliefs.modes is not None:
            probabilities = np.hstack((beliefs.audibility, beliefs.modes))
        offsets, weights, means, covars, probabilities = reduction.merge(
            beliefs.offsets, beliefs.weights, beliefs.means, beliefs.covars, probabilities,
            beliefs.log_odds, min_existence, max_divergence, int(self.max_kernels),
            seeding.uniform(self.seed, beliefs.log_odds))
        audibility, modes = probabilities, None
        if beliefs.modes is not None:
            num_groups = beliefs.audibility.shape[1]
            audibility = np.ascontiguousarray(probabilities[:, :num_groups])
            modes = np.ascontiguousarray(probabilities[:, num_groups:])
        return Beliefs(offsets, weights, means, covars, audibility, beliefs.log_odds,
                       beliefs.labels, beliefs.timestamp, beliefs.angles, modes=modes)


class KernelResampler(_Reducer):
    """Resamples as the paper does, to kernels of equal weight.

    Each new kernel's mean is drawn from the mixture, and it inherits the covariance of the kernel
    that it was drawn from. That covariance then counts twice: in the kernel itself, and in the
    scatter of the means. Plain particles are resampled systematically. ``reduce(state)`` returns
    the resampled state. See also the updater's ``pool_associations``.
    """

    num_kernels: int = Property(
        default=100, doc='The number of kernels, or of plain particles, that each object gets.')
    seed: int | None = Property(
        default=0, doc='The seed of the resampling. ``None`` makes it unrepeatable.')

    def __init__(self, *args: object, **kwargs: object) -> None:
        super().__init__(*args, **kwargs)
        checks.whole_number('num_kernels', self.num_kernels)
        checks.seed(self.seed)

    def _reduce(self, beliefs: Beliefs) -> Beliefs:
        per_object = int(self.num_kernels)
        generator = seeding.generator(self.seed, np.append(beliefs.log_odds, beliefs.means[0]))
        copies = redrawing.count_copies(
            beliefs.offsets, beliefs.weights, per_object, generator.random(beliefs.count))
        if beliefs.are_particles:  # whose copies are left packed
            drawn = copies.nonzero()[0]
            return beliefs.with_kernels(
                drawn.searchsorted(beliefs.offsets), drawn, copies[drawn] / per_object)
        total = beliefs.count * per_object
        parents = np.full(len(copies), -1) if beliefs.parents is None else beliefs.parents
        draws = generator.standard_normal((total, beliefs.means.shape[1]))
        means, covars = redrawing.redraw(
            beliefs.weights, beliefs.means, beliefs.covars, parents, copies, draws)
        return beliefs._replace(
            offsets=np.arange(0, total + 1, per_object), weights=np.full(total, 1 / per_object),
            means=means, covars=covars, audibility=beliefs.audibility.repeat(copies, 0),
            parents=None, modes=None if beliefs.modes is None else beliefs.modes.repeat(copies, 0))

    def unpack(self, beliefs: Beliefs) -> Beliefs:
        """Give each object of plain particles its `num_kernels` of them, with equal weights.

        In a tracker, ``reduce`` leaves the copies of a particle packed as one heavier particle.
        They would stay equal until noise is drawn for them, so the next sensor has less to do.
        The tracker calls this before its objects move, and at the end of each scan.
        """
        per_object = int(self.num_kernels)
        if not beliefs.are_particles or len(beliefs.weights) == beliefs.count * per_object:
            return beliefs
        particles = resampling.systematic(
            beliefs.offsets, beliefs.weights, per_object, np.full(beliefs.count, 0.5))
        return beliefs.with_kernels(np.arange(beliefs.count + 1) * per_object, particles,
                                    np.full(len(particles), 1 / per_object))
