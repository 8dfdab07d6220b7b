"""A track hypothesis: which detections one object made."""
from typing import NamedTuple

import numpy as np

from ..core.jit import Array

HypothesisKey = tuple[int, bytes, bytes]


class Hypothesis(NamedTuple):
    """The D detections of one object, in order of time."""

    detections: Array
    noises: Array  # which Gaussian of its sensor's noise each has: 0 the narrow, and 1 the wide
    states: Array  # (D, n): about where the object then was, for a first linearisation
    origin: int = -1  # the known object that it continues, or -1 if it was born

    @classmethod
    def with_narrow_noise(cls, detections: Array, states: Array, origin: int) -> 'Hypothesis':
        return cls(detections, np.zeros(len(detections), np.int64), states, origin)

    @property
    def key(self) -> HypothesisKey:
        """It is equal for two hypotheses that differ only in their `states`."""
        return self.origin, self.detections.tobytes(), self.noises.tobytes()

    def take(self, chosen: Array | slice) -> 'Hypothesis':
        return Hypothesis(
            self.detections[chosen], self.noises[chosen], self.states[chosen], self.origin)

    def followed_by(self, other: 'Hypothesis') -> 'Hypothesis':
        return Hypothesis(np.concatenate((self.detections, other.detections)),
                          np.concatenate((self.noises, other.noises)),
                          np.concatenate((self.states, other.states)), self.origin)
