"""Reducers, which keep each object's mixture to a fixed budget of kernels."""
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
    @overload
    def reduce(self, state: Beliefs) -> Beliefs: ...

    @overload
    def reduce(self, state: State) -> MixtureState: ...

    def reduce(self, state: Beliefs | State) -> Beliefs | MixtureState:
        """A state of the same kind with fewer kernels. The tracker passes all its beliefs."""
        if isinstance(state, Beliefs):
            return self._reduce(state) if state.count else state
        return self.unpack(self._reduce(Beliefs.from_state(state))).like(state)

    @abstractmethod
    def _reduce(self, beliefs: Beliefs) -> Beliefs:
        pass

    def unpack(self, beliefs: Beliefs) -> Beliefs:
        """Write out the copies of plain particles, which `_reduce` may leave as one heavier one.

        Copies stay equal until noise is drawn for them, and most sensors of a scan see few others.
        """
        return beliefs


class KernelReducer(_Reducer):
    """Merge kernels that are alike, then resample the light ones if too many are left.

    Merging keeps the mixture's mean and covariance exactly. Resampling keeps them on average, and
    leaves the heavy kernels whole.
    """

    max_kernels: int = Property(default=200, doc='Most kernels for one object.')
    merge_threshold: float = Property(
        default=1.0,
        doc='A kernel joins a heavier one if its Kullback-Leibler divergence from it is at most '
            'this. Two of one shape then lie within root 2 standard deviations.')
    merge_existence: float = Property(
        default=0.1, doc='The kernels of an object that is less likely than this are only '
                         'resampled. Nearly all such objects are clutter, and soon gone.')
    seed: int | None = Property(default=0, doc='Seed of the resampling.')

    def __init__(self, *args: object, **kwargs: object) -> None:
        super().__init__(*args, **kwargs)
        checks.whole('max_kernels', self.max_kernels)
        checks.non_negative('merge_threshold', self.merge_threshold)
        checks.probability('merge_existence', self.merge_existence)
        checks.seed(self.seed)

    def _merging(self) -> tuple[float, float]:
        """The least existence of an object whose kernels are merged, and the threshold."""
        if self.max_kernels == 1:  # then the moments are worth more than a sample
            return 0.0, np.inf
        return float(self.merge_existence), float(self.merge_threshold)

    def _reduce(self, beliefs: Beliefs) -> Beliefs:
        if len(beliefs.weights) == beliefs.count:
            return beliefs
        if beliefs.are_particles:
            resampler = KernelResampler(self.max_kernels, seed=self.seed)
            return resampler.unpack(resampler.reduce(beliefs))
        least, threshold = self._merging()
        modes, audibility = beliefs.modes, beliefs.audibility
        offsets, weights, means, covars, extras = reduction.merge(
            beliefs.offsets, beliefs.weights, beliefs.means, beliefs.covars,
            audibility if modes is None else np.hstack((audibility, modes)), beliefs.log_odds,
            least, threshold, int(self.max_kernels), seeding.uniform(self.seed, beliefs.log_odds))
        if modes is not None:
            extras, modes = map(np.ascontiguousarray, np.hsplit(extras, [audibility.shape[1]]))
        return Beliefs(offsets, weights, means, covars, extras, beliefs.log_odds, beliefs.labels,
                       beliefs.timestamp, beliefs.angles, modes=modes)


class KernelResampler(_Reducer):
    """The paper's resampling: equal weights, means drawn from the mixture, covariances inherited.

    Each kernel's covariance then counts twice, in itself and in the scatter of the means. Plain
    particles are resampled systematically. See also the updater's ``pool_associations``.
    """

    num_kernels: int = Property(default=100, doc='Kernels, or plain particles, for each object.')
    seed: int | None = Property(default=0, doc='Seed of the resampling.')

    def __init__(self, *args: object, **kwargs: object) -> None:
        super().__init__(*args, **kwargs)
        checks.whole('num_kernels', self.num_kernels)
        checks.seed(self.seed)

    def _reduce(self, beliefs: Beliefs) -> Beliefs:
        count = int(self.num_kernels)
        generator = seeding.generator(self.seed, np.append(beliefs.log_odds, beliefs.means[0]))
        copies = redrawing.count_copies(
            beliefs.offsets, beliefs.weights, count, generator.random(beliefs.count))
        if beliefs.are_particles:
            drawn = copies.nonzero()[0]
            return beliefs.with_kernels(
                drawn.searchsorted(beliefs.offsets), drawn, copies[drawn] / count)
        total = beliefs.count * count
        means, covars = redrawing.redraw(
            beliefs.weights, beliefs.means, beliefs.covars,
            np.full(len(copies), -1) if beliefs.parents is None else beliefs.parents, copies,
            generator.standard_normal((total, beliefs.means.shape[1])))
        return beliefs._replace(
            offsets=np.arange(0, total + 1, count), weights=np.full(total, 1 / count), means=means,
            covars=covars, audibility=beliefs.audibility.repeat(copies, 0), parents=None,
            modes=None if beliefs.modes is None else beliefs.modes.repeat(copies, 0))

    def unpack(self, beliefs: Beliefs) -> Beliefs:
        count = int(self.num_kernels)
        if not beliefs.are_particles or len(beliefs.weights) == beliefs.count * count:
            return beliefs
        chosen = resampling.systematic(
            beliefs.offsets, beliefs.weights, count, np.full(beliefs.count, 0.5))
        return beliefs.with_kernels(
            np.arange(beliefs.count + 1) * count, chosen, np.full(len(chosen), 1 / count))
