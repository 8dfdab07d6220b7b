"""Data association by the sum-product algorithm."""
import datetime
from collections.abc import Iterable, Sequence
from typing import Any, cast, overload

import numpy as np
from stonesoup.dataassociator.base import DataAssociator
from stonesoup.hypothesiser.base import Hypothesiser
from stonesoup.types.detection import Detection
from stonesoup.types.hypothesis import SingleHypothesis, SingleProbabilityHypothesis
from stonesoup.types.multihypothesis import MultipleHypothesis
from stonesoup.types.numeric import Probability
from stonesoup.types.state import State
from stonesoup.types.track import Track

from .batch.beliefs import Beliefs
from .batch.calling import inherits
from .batch.motion import Mover
from .batch.report import Report
from .core import association, loops
from .core.jit import Array
from .filtering.evaluation import Association, Evaluation, Messages
from .filtering.outcomes import log_probability
from .support import checks
from .support.properties import Property
from .updater import InvertibleFlowUpdater


class SPADataAssociator(DataAssociator):
    r"""Marginal association probabilities by loopy belief propagation (Williams and Lau, 2014).

    With :math:`b_{jm} = \beta_j(m) / \beta_j(0)` from the hypothesiser, it repeats

    .. math:: \mu_{jm} = \frac{b_{jm}}{1 + \sum_{m' \ne m} b_{jm'} \nu_{jm'}}, \qquad
              \nu_{jm} = \frac{1}{\xi_m + \sum_{j' \ne j} \mu_{j'm}}

    where :math:`\xi_m - 1` weighs a new object against clutter. That is exact where the gates
    form no loop. In a tight loop it is overconfident, so small loops are then solved exactly.
    With the stock ``PDAHypothesiser`` it stands in for ``JPDA``. For an association of
    your own, override :meth:`messages`.
    """

    hypothesiser: Hypothesiser = Property(
        doc='Gives each track a miss and its candidate detections, with probabilities.')
    birth_ratio: float = Property(
        default=0.0, doc=r':math:`\xi - 1` for every detection. A :class:`MultisensorTracker` '
                         'takes it from its initiator instead.')
    tolerance: float = Property(
        default=1e-4, doc='The messages have settled when none changes by more than this share.')
    max_iterations: int = Property(default=200, doc='Most rounds of messages.')
    max_exact: int = Property(
        default=10, doc='A loop with up to this many detections (16 at most) is solved exactly. '
                        '0 leaves plain belief propagation, as in the paper.')

    def __init__(self, *args: object, **kwargs: object) -> None:
        super().__init__(*args, **kwargs)
        checks.non_negative('birth_ratio', self.birth_ratio)
        checks.non_negative('tolerance', self.tolerance)
        checks.whole('max_iterations', self.max_iterations)
        checks.whole('max_exact', self.max_exact, 0)

    def messages(self, objects: Array, detections: Array, log_ratios: Array,
                 log_births: Array) -> tuple[Array, Array]:
        r"""Solve one report's association. Override this to put in a method of your own.

        The problem is a graph, with an edge from each object to each detection in its gate.
        Object :math:`j` makes detection :math:`m` with a probability in proportion to
        :math:`b_{jm} \kappa_{jm}`, where a miss weighs 1. So from any marginal probabilities,
        :math:`\kappa_{jm} = p_{jm} / (p_{j0} \, b_{jm})`. A new object from detection
        :math:`m` gets the odds :math:`\iota_m (\xi_m - 1)`.

        Parameters
        ----------
        objects
            Each edge's object, as rising whole numbers. An object without an edge is left out.
        detections
            Each edge's detection, as an index into `log_births`.
        log_ratios
            Each edge's :math:`\log b_{jm}`: the weight of the pairing, against that of the
            object being missed or absent, and the detection being clutter.
        log_births
            Each detection's :math:`\log (\xi_m - 1)`: the weight of a new object, against
            that of clutter. It is minus infinity where none can start.

        Returns
        -------
        log_kappa
            For each edge. Minus infinity rules the pairing out.
        log_iota
            For each detection: the log chance that no object takes it, were births impossible.
        """
        return loops.messages(objects, detections, log_ratios, log_births, float(self.tolerance),
                              int(self.max_iterations), int(self.max_exact))

    def _solver(self) -> Messages:
        """`messages`, with a check of what an override returns."""
        if inherits(self, SPADataAssociator, 'messages'):
            return self.messages
        return self._checked_messages

    def _checked_messages(self, objects: Array, detections: Array, log_ratios: Array,
                          log_births: Array) -> tuple[Array, Array]:
        # The override gets copies, since the tracker goes on to use these arrays.
        log_kappa, log_iota = self.messages(
            objects.copy(), detections.copy(), log_ratios.copy(), log_births.copy())
        name = f'{type(self).__name__}.messages'
        return (_checked(f'the log_kappa of {name}', log_kappa, len(objects)),
                _checked(f'the log_iota of {name}', log_iota, len(log_births)))

    @overload
    def associate(self, tracks: Beliefs, detections: Report, timestamp: datetime.datetime, *,
                  updater: InvertibleFlowUpdater, mover: Mover, log_births: Array,
                  newborn_updater: InvertibleFlowUpdater | None,
                  first_newborn: int) -> Association: ...

    @overload
    def associate(self, tracks: Iterable[Track], detections: Iterable[Detection],
                  timestamp: datetime.datetime,
                  **kwargs: object) -> dict[Track, MultipleHypothesis]: ...

    def associate(self, tracks: Beliefs | Iterable[Track],
                  detections: Report | Iterable[Detection], timestamp: datetime.datetime,
                  **kwargs: Any) -> Association | dict[Track, MultipleHypothesis]:
        """Map each track to its hypotheses, miss first, with their marginal probabilities.

        The tracker passes all its beliefs and one sensor's report, and gets their association.
        """
        if isinstance(detections, Report):
            return self._associate_beliefs(cast(Beliefs, tracks), detections, timestamp, **kwargs)
        return self._associate_tracks(tracks, detections, timestamp, kwargs)

    def _associate_beliefs(self, beliefs: Beliefs, report: Report, timestamp: datetime.datetime, *,
                           log_births: Array, **for_hypothesiser: object) -> Association:
        found: Evaluation = self.hypothesiser.hypothesise(
            beliefs, report, timestamp, log_births=log_births, **for_hypothesiser)
        return Association.of(found, found.candidates.detections, log_births, self._solver())

    def _associate_tracks(self, tracks: Iterable[Track], detections: Iterable[Detection],
                          timestamp: datetime.datetime,
                          keywords: dict[str, object]) -> dict[Track, MultipleHypothesis]:
        # Sums are taken in an order set by content, so that they round alike in every process.
        ordered = sorted(tracks, key=_content)
        hypotheses = self.generate_hypotheses(ordered, detections, timestamp, **keywords)
        rows = [_miss_first(hypotheses[track]) for track in ordered]
        numbers: dict[Detection, int] = {}
        edges = [(j, numbers.setdefault(single.measurement, len(numbers)),
                  log_probability(single) - max(log_probability(row[0]), -association.LOG_LIMIT))
                 for j, row in enumerate(rows) for single in row[1:]]
        objects, targets, log_ratios = np.array(edges).reshape(-1, 3).T.copy()
        with np.errstate(divide='ignore'):
            log_births = np.log(np.full(len(numbers), float(self.birth_ratio)))
        log_kappa, _ = self._solver()(
            objects.astype(np.int64), targets.astype(np.int64), log_ratios, log_births)
        weights = iter(np.minimum(log_ratios, association.LOG_LIMIT) + log_kappa)
        return {track: MultipleHypothesis([
            SingleProbabilityHypothesis(
                single.prediction, single.measurement,
                Probability(next(weights) if single else 0.0, log_value=True),
                single.measurement_prediction)
            for single in row], normalise=True) for track, row in zip(ordered, rows)}


def _checked(name: str, logs: Array, count: int) -> Array:
    logs = np.array(logs, dtype=float)
    if logs.shape != (count,):
        raise ValueError(f'{name} must be shaped {(count,)}, not {logs.shape}')
    valid = logs < np.inf
    if not valid.all():
        raise ValueError(f'{name} must be finite or minus infinity, not {logs[~valid][0]}')
    return logs


def _content(state: State) -> list[float]:
    return np.array(state.state_vector, dtype=float).ravel().tolist()


def _miss_first(hypotheses: Sequence[SingleHypothesis]) -> list[SingleHypothesis]:
    misses = [single for single in hypotheses if not single]
    if len(misses) != 1 or not all(hasattr(single, 'probability') for single in hypotheses):
        raise TypeError('SPADataAssociator needs hypotheses with probabilities, one of them a '
                        'miss: use MixtureHypothesiser or PDAHypothesiser')
    return misses + sorted(filter(None, hypotheses), key=lambda one: _content(one.measurement))
