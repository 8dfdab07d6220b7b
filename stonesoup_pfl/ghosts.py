"""Put ghosts right: tracks that follow one object on some sensors, and another on the rest."""
import numpy as np
from stonesoup.base import Base

from .batch.beliefs import Beliefs
from .filtering.marginals import Marginals
from .predictor import MixturePredictor
from .support import checks, old_names
from .support.properties import Property
from .trajectory import fixed_lag
from .trajectory.alternatives import alternative_states
from .trajectory.correction import correct_beliefs, correct_scans, correction_for
from .trajectory.errors import ModelFailure
from .trajectory.memory import Memory
from .trajectory.suspects import RevisionPlan

old_names.serve(__name__)


class GhostResolver(Base):
    """Revises doubtful tracks over the last 30 scans, as :func:`track_offline` does a whole run.

    A ghost sits where the measurements of different objects cross. It cannot leave alone, since
    other tracks hold the detections that it needs. So the recent detections of several tracks are
    shared out anew, and the global hypothesis with the best score replaces them. That is done for
    a track that fails an innovation test, and for two that were born together or have contested
    the same detections.

    While an alternative is close behind, the tracks' covariances include the chance that it is
    right. A track that is put right keeps its id, and its earlier states stay as they were.
    """

    threshold: float = Property(
        default=2.0, doc='Log likelihood ratio above which an alternative is adopted.')
    rejection: float = Property(
        default=15.0, doc='Tracks are revised again until every alternative is this far behind, '
                          'in log likelihood.')
    max_trials: int = Property(
        default=4, doc='In one revision: most swaps of sensors that are tried, and most searches '
                       'from each track that does not fit.')

    def __init__(self, *args: object, **kwargs: object) -> None:
        super().__init__(*args, **kwargs)
        checks.non_negative('threshold', self.threshold)
        checks.positive('rejection', self.rejection)
        checks.whole_number('max_trials', self.max_trials)

    def resolve(self, beliefs: Beliefs, hits: list[Marginals], trials: Memory | None,
                predictor: MixturePredictor) -> tuple[Beliefs, Memory | None]:
        """Return the beliefs after a scan, and the `trials` to pass in with the next.

        `hits` are the association probabilities of the scan's reports. Those of the tracks that it
        replaces are corrected in place. `trials` is the resolver's memory of earlier scans, which
        is None at first.
        """
        tracks = beliefs.select(beliefs.log_odds > 0)
        if beliefs.are_particles or tracks.timestamp is None or not tracks.count:
            return beliefs, None
        memory = (trials or Memory()).after_scan(tracks, hits, predictor)
        plan = memory.plan_revision(tracks.angles)
        if plan is None or memory.population is None:
            return beliefs, memory

        earlier, scans = memory.split_scans(plan)
        try:
            revision = fixed_lag.revise(
                earlier[-1] if earlier else None, scans, plan, tracks, memory.population,
                predictor, self.max_trials, self.threshold,
                np.random.default_rng(memory.last_scan))
        except ModelFailure:  # along the tracks themselves, so the filter's verdict stands
            suspects = memory.suspects.after_revision(
                memory.last_scan, plan, unresolved=(), tied=())
            return beliefs, memory._replace(suspects=suspects)

        next_label = None if memory.population.tiler is None else memory.next_label
        correction = correction_for(
            revision, scans[-1].states, beliefs.labels.tolist(), next_label)
        if correction.revised:
            scans = correct_scans(scans, revision.window, correction)
        if correction.discarded:
            beliefs, marginals = correct_beliefs(beliefs, hits, scans[-1], correction)
            hits[:] = marginals
        memory = memory._replace(scans=[*earlier, *scans],
                                 fit_budget=memory.fit_budget - revision.window.num_fits)
        return beliefs, self._remember_alternatives(memory, plan, revision, correction.discarded)

    def _remember_alternatives(self, memory: Memory, plan: RevisionPlan,
                               revision: fixed_lag.Revision, replaced: list[int]) -> Memory:
        """A track that has an alternative close behind is inflated, and stays a suspect."""
        tracks = {label: state for label, state in memory.scans[-1].states.items()
                  if label in plan.labels}
        alternatives = alternative_states(revision, tracks, -self.rejection)
        inflations = {label: covar for label, covar in memory.inflations.items()
                      if label not in tracks}
        inflations |= {label: state.inflation for label, state in alternatives.items()}
        tied = [label for label, state in alternatives.items() if state.log_odds > -self.threshold]
        suspects = memory.suspects.after_revision(
            memory.last_scan, plan, unresolved=[*alternatives, *replaced], tied=tied)
        return memory._replace(inflations=inflations, suspects=suspects)

    def inflate(self, beliefs: Beliefs, memory: Memory | None) -> Beliefs:
        """Return the beliefs to report, with covariances that allow for the alternatives."""
        # An override of `resolve` may keep a memory of another kind.
        if not isinstance(memory, Memory) or not memory.inflations:
            return beliefs
        covars = beliefs.covars.copy()
        for index, label in enumerate(beliefs.labels.tolist()):
            if label in memory.inflations:
                kernels = slice(beliefs.offsets[index], beliefs.offsets[index + 1])
                covars[kernels] += memory.inflations[label]
        return beliefs._replace(covars=covars)
