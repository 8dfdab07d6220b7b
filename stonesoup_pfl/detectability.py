"""Objects that a group of sensors hears for a while, and then does not."""
import datetime

from stonesoup.base import Base, Property

from .batch.beliefs import Beliefs
from .support import checks


class MarkovDetectability(Base):
    """A two-state Markov chain, audible or not, for each object and group of sensors.

    A sensor's ``prob_detect`` applies while the object is audible to its group, and is zero
    otherwise. When a whole array loses an animal, that then counts as one event, and not as an
    independent miss on each of its pairs.
    """

    prob_on: float = Property(doc='Probability that a silent object becomes audible in a step.')
    prob_off: float = Property(doc='Probability that an audible object falls silent in a step.')
    interval: datetime.timedelta | None = Property(
        default=None, doc='The step that they are for. By default, any step from scan to scan.')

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
        """The long-run chance of being audible, which is a new object's."""
        return self.prob_on / (self.prob_on + self.prob_off)

    def _memory(self, step: datetime.timedelta) -> float:
        """The share of a departure from the long-run chance that outlasts the step."""
        if not step:
            return 1.0
        steps = 1.0 if self.interval is None else step / self.interval
        return max(1 - self.prob_on - self.prob_off, 0.0)**steps

    def predict(self, beliefs: Beliefs, step: datetime.timedelta) -> Beliefs:
        """Advance the chains of all objects."""
        memory = self._memory(step)
        return beliefs._replace(
            audibility=memory * beliefs.audibility + (1 - memory) * self.prob_audible)
