"""Put ghosts right: tracks that follow one object on some sensors, and another on the rest."""
import numpy as np
from stonesoup.base import Base

from .batch.beliefs import Beliefs
from .filtering.marginals import Marginals
from .predictor import MixturePredictor
from .support import checks, old_names
from .support.properties import Property
from .trajectory import fixed_lag, rivals, succession
from .trajectory.errors import ModelFailure
from .trajectory.memory import Memory
from .trajectory.suspects import Case

old_names.serve(__name__)


class GhostResolver(Base):
    """Revises doubtful tracks over the last 30 scans, as :func:`track_offline` does a whole run.

    A ghost sits where the measurements of different objects cross. It cannot leave alone, since
    other tracks hold the detections that it needs. So the recent detections of several tracks are
    shared out anew, and the explanation with the best score replaces them. That is done for a
    track that fails a test of fit, and for two that were born together or have claimed the same
    detections.

    While another explanation is close behind, the tracks' covariances include the chance that it
    is right. A track that is put right keeps its id, and its earlier states stay as they were.
    """

    threshold: float = Property(
        default=2.0, doc='Log likelihood ratio above which another explanation is adopted.')
    rejection: float = Property(
        default=15.0, doc='Tracks are revised again until every other explanation is this far '
                          'behind, in log likelihood.')
    max_trials: int = Property(
        default=4, doc='In one revision: most swaps of sensors that are tried, and most searches '
                       'from each track that does not fit.')

    def __init__(self, *args: object, **kwargs: object) -> None:
        super().__init__(*args, **kwargs)
        checks.non_negative('threshold', self.threshold)
        checks.positive('rejection', self.rejection)
        checks.whole('max_trials', self.max_trials)

    def resolve(self, beliefs: Beliefs, hits: list[Marginals], trials: Memory | None,
                predictor: MixturePredictor) -> tuple[Beliefs, Memory | None]:
        """The beliefs after a scan, and the `trials` to pass in with the next.

        The `hits` of the tracks that it replaces are corrected in place.
        """
        tracks = beliefs.select(beliefs.log_odds > 0)
        if beliefs.are_particles or tracks.timestamp is None or not tracks.count:
            return beliefs, None
        memory = (trials or Memory()).after_scan(tracks, hits, predictor)
        case = memory.next_case(tracks.angles)
        if case is None or memory.population is None:
            return beliefs, memory
        try:
            revision = fixed_lag.revise(
                *memory.split(case), case, tracks, memory.population, predictor, self.max_trials,
                self.threshold, np.random.default_rng(memory.last_scan))
        except ModelFailure:  # about the tracks themselves, so the filter's verdict stands
            return beliefs, memory._replace(
                suspects=memory.suspects.after_revision(memory.last_scan, case, (), ()))

        earlier, scans = memory.split(case)
        next_label = None if memory.population.tiler is None else memory.next_label
        change = succession.succession_of(
            revision, scans[-1].states, beliefs.labels.tolist(), next_label)
        if change.replaced:
            scans = succession.rewritten(scans, revision.window, change)
        if change.ousted:
            beliefs, hits[:] = succession.applied(beliefs, hits, scans[-1], change)
        memory = memory._replace(scans=[*earlier, *scans],
                                 allowance=memory.allowance - revision.window.num_fits)
        return beliefs, self._note_rivals(memory, case, revision, change.ousted)

    def _note_rivals(self, memory: Memory, case: Case, revision: fixed_lag.Revision,
                     replaced: list[int]) -> Memory:
        """Tracks that have a close rival are widened, and they stay suspects."""
        tracks = {label: state for label, state in memory.scans[-1].states.items()
                  if label in case.labels}
        close = rivals.rivals_of(revision, tracks, -self.rejection)
        tied = [label for label, rival in close.items() if rival.gain > -self.threshold]
        doubts = {label: doubt for label, doubt in memory.doubts.items() if label not in tracks}
        doubts |= {label: rival.spread for label, rival in close.items()}
        return memory._replace(doubts=doubts, suspects=memory.suspects.after_revision(
            memory.last_scan, case, [*close, *replaced], tied))

    def inflate(self, beliefs: Beliefs, memory: Memory | None) -> Beliefs:
        """The beliefs to report: in their places, but as wide as their rivals make them."""
        if not isinstance(memory, Memory) or not memory.doubts:  # an override may have its own
            return beliefs
        covars = beliefs.covars.copy()
        for place, label in enumerate(beliefs.labels.tolist()):
            if label in memory.doubts:
                covars[beliefs.offsets[place]:beliefs.offsets[place + 1]] += memory.doubts[label]
        return beliefs._replace(covars=covars)
