"""A model of objects that a group of sensors hears for a while, and then does not.

An object's *detectability* is a hidden state, on or off, for each group of sensors. Its
*audibility* is the probability that this state is on.
"""
import datetime

from stonesoup.base import Base, Property

from .batch.beliefs import Beliefs
from .support import checks


class MarkovDetectability(Base):
    r"""A two-state Markov chain, audible or not, for each object and group of sensors.

    A sensor's ``prob_detect`` applies while the object is audible to its group, and is zero
    otherwise. When a whole array loses an animal, that then counts as one event, and not as an
    independent miss on each of its pairs. Over :math:`n` steps, the probability :math:`a` of being
    audible moves toward its long-run value :math:`\bar{a}`:

    .. math:: a \to \bar{a} + (1 - p_\text{on} - p_\text{off})^n (a - \bar{a}), \qquad
              \bar{a} = \frac{p_\text{on}}{p_\text{on} + p_\text{off}}
    """

    prob_on: float = Property(
        doc='The probability that a silent object becomes audible in one step.')
    prob_off: float = Property(
        doc='The probability that an audible object falls silent in one step.')
    interval: datetime.timedelta | None = Property(
        default=None,
        doc='The length of the step that `prob_on` and `prob_off` are for. By default, the time '
            'from each scan to the next counts as one step.')

    def __init__(self, *args: object, **kwargs: object) -> None:
        super().__init__(*args, **kwargs)
        checks.positive_probability('prob_on', self.prob_on)
        checks.probability('prob_off', self.prob_off)
        checks.interval('interval', self.interval)
        if self.prob_on + self.prob_off > 1:
            raise ValueError('prob_on and prob_off must add up to 1 at most, not '
                             f'{self.prob_on} and {self.prob_off}')

    @property
    def prob_audible(self) -> float:
        """The long-run probability of being audible, which a new object starts with."""
        return self.prob_on / (self.prob_on + self.prob_off)

    def _memory(self, step: datetime.timedelta) -> float:
        """Return the share of a departure from the long-run audibility that outlasts a step."""
        if not step:
            return 1.0
        num_steps = 1.0 if self.interval is None else step / self.interval
        return max(1 - self.prob_on - self.prob_off, 0.0)**num_steps

    def predict(self, beliefs: Beliefs, step: datetime.timedelta) -> Beliefs:
        """Return a tracker's beliefs with every audibility advanced by a step of this length."""
        memory = self._memory(step)
        return beliefs._replace(
            audibility=memory * beliefs.audibility + (1 - memory) * self.prob_audible)
