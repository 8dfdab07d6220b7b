"""How objects come, go and fall silent: the part of a tracker's model that the score needs."""
import datetime
import math
from typing import NamedTuple, Protocol

from ..batch.beliefs import Beliefs
from ..batch.motion import PredictorProtocol
from ..filtering.tiles import Tiler
from ..support.angular import Angles
from ..types import MixtureState
from .priors import BirthPrior
from .records import ScanRecord
from .window import ScoreModel


class Detectability(Protocol):
    """What is needed of a `MarkovDetectability`."""

    prob_on: float

    @property
    def prob_audible(self) -> float: ...

    def _memory(self, step: datetime.timedelta) -> float: ...


class Population(NamedTuple):
    """By default nothing is born, and every object is always audible."""

    num_groups: int  # of sensors
    tiler: Tiler | None = None  # of the birth density
    birth_rate: float = 0.0
    detectability: Detectability | None = None

    @property
    def prob_audible(self) -> float:
        return 1.0 if self.detectability is None else self.detectability.prob_audible

    def complete(self, record: ScanRecord, predictor: PredictorProtocol,
                 duration: datetime.timedelta) -> ScanRecord:
        """Return the record with the births, survival and memory of a scan of this length."""
        memory = 0.0 if self.detectability is None else self.detectability._memory(duration)
        return record._replace(log_survival=predictor.log_survival(duration),
                               num_births=self.birth_rate, memory=memory)

    def score_model(self, predictor: PredictorProtocol, angles: Angles, known: Beliefs,
                    max_unseen_scans: int) -> ScoreModel:
        """If nothing is born, the mixture of the `known` objects serves as the birth density."""
        log_stay_silent = -math.inf
        if self.detectability is not None and self.detectability.prob_on < 1:
            log_stay_silent = math.log1p(-self.detectability.prob_on)
        tiler = self.tiler
        if tiler is None:
            as_one_object = known._replace(offsets=known.offsets[[0, -1]],
                                           weights=known.weights / known.count)
            tiler = Tiler(as_one_object.state(0, MixtureState), 'tiles', known.count, 0)
        return ScoreModel(predictor, BirthPrior(tiler), angles, self.num_groups, self.prob_audible,
                          log_stay_silent, max_unseen_scans)
