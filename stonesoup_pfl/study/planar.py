"""The base class of the scenarios in a plane, which `ordinary` and `delays` define."""
from abc import ABC, abstractmethod
from typing import ClassVar

from stonesoup.models.transition.linear import LinearGaussianTransitionModel
from stonesoup.types.state import GaussianState

from ..support import checks


class Planar(ABC):
    """A scenario whose states are x, vx, y and vy.

    `stock.TUNED` has the settings of its stock trackers, under its name.
    """

    name: str
    num_scans: int

    position: ClassVar = (0, 2)
    cutoff: ClassVar = 50.0
    birth_rate: ClassVar = 0.15
    prob_detect: ClassVar = 0.9

    def __post_init__(self) -> None:
        checks.whole_number('num_scans', self.num_scans)

    @property
    @abstractmethod
    def birth(self) -> GaussianState:
        """The mean and covariance of a new object."""

    @abstractmethod
    def motion(self, scale: float = 1) -> LinearGaussianTransitionModel:
        """Return the transition model, with `scale` times the true process noise covariance."""
