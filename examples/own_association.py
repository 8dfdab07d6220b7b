"""Put in an association of your own, by overriding one method on plain arrays."""
import datetime

import numpy as np
from scipy.optimize import linear_sum_assignment
from stonesoup.dataassociator.probability import JPDA
from stonesoup.models.measurement.linear import LinearGaussian
from stonesoup.types.detection import Detection, MissedDetection
from stonesoup.types.hypothesis import SingleProbabilityHypothesis
from stonesoup.types.multihypothesis import MultipleHypothesis
from stonesoup.types.numeric import Probability
from stonesoup.types.state import GaussianState
from stonesoup.types.track import Track

import stonesoup_pfl as pfl

LEAST_MISS = 1e-12  # kappa is a ratio to the miss, so no pairing can be quite certain


class FromMarginals(pfl.SPADataAssociator):
    """Turns the probabilities of any association method into the tracker's messages."""

    def marginals(self, rows, columns, log_weights):
        """Each edge's probability. Its weight is against a miss and a free detection."""
        raise NotImplementedError

    def messages(self, objects, detections, log_ratios, log_births):
        rows = np.unique(objects, return_inverse=True)[1]
        log_xi = np.logaddexp(0, log_births)  # a free detection is clutter or a new object
        chances = self.marginals(rows, detections, log_ratios - log_xi[detections])
        missed = np.maximum(1 - np.bincount(rows, chances), LEAST_MISS)
        free = np.clip(1 - np.bincount(detections, chances, len(log_births)), 0, 1)
        with np.errstate(divide='ignore'):
            log_kappa = np.log(chances / missed[rows]) - log_ratios
            log_iota = np.log(free) - np.logaddexp(0, np.log1p(-free) + log_births)
        return log_kappa, log_iota


class ExactJPDA(FromMarginals):
    """Stone Soup's JPDA lists every joint hypothesis, so this suits only a few objects."""

    def marginals(self, rows, columns, log_weights):
        stand_ins = {column: Detection([column]) for column in columns}
        edges = [SingleProbabilityHypothesis(None, stand_ins[column],
                                             Probability(log_weight, log_value=True))
                 for column, log_weight in zip(columns, log_weights)]
        miss = SingleProbabilityHypothesis(None, MissedDetection(), Probability(1))
        choices = {row: MultipleHypothesis([miss, *(edges[i] for i in np.where(rows == row)[0])])
                   for row in np.unique(rows)}
        joints = JPDA.enumerate_JPDA_hypotheses(list(choices), choices)
        return np.array([sum(float(joint.probability) for joint in joints if joint[row] is edge)
                         for row, edge in zip(rows, edges)], dtype=float)


class BestAssignment(FromMarginals):
    """The one likeliest joint hypothesis, as in a global nearest neighbour tracker."""

    def marginals(self, rows, columns, log_weights):
        gains = np.zeros((rows.max(initial=0) + 1, columns.max(initial=0) + 1))
        gains[rows, columns] = np.maximum(log_weights, 0)
        chosen = np.zeros(gains.shape)
        chosen[linear_sum_assignment(gains, maximize=True)] = 1
        return np.where(log_weights > 0, chosen[rows, columns], 0.0)


def associate(kind):
    """A row for each of two tracks: its chance of a miss, and of each of three detections."""
    start = datetime.datetime(2024, 1, 1)
    now, model = start + datetime.timedelta(seconds=1), LinearGaussian(4, (0, 2), np.eye(2))
    tracker = pfl.build_tracker(
        [pfl.SensorProfile(model, prob_detect=0.8, clutter_spatial_density=0.02)],
        birth_region=[[-20, 20], [-20, 20]], birth_velocity_std=1, acceleration_std=0.1,
        data_associator=kind(pfl.MixtureHypothesiser()),
        prior_tracks=[Track([GaussianState([x, 0, 0, 0], np.diag([1, 0.1, 1, 0.1]), start)], name)
                      for name, x in [('left', 0.0), ('right', 1.5)]])
    tracker.update_tracker(now, {Detection(place, now) for place in ([0.4, 0.3], [1.1, -0.5],
                                                                     [2.4, 0.6])})
    (report,) = tracker.associations
    return np.array([[float(hypothesis.probability) for hypothesis in report.hypotheses[track]]
                     for track in sorted(report.hypotheses, key=lambda track: track.id)])


def main():
    found = {'default': associate(pfl.SPADataAssociator), 'exact JPDA': associate(ExactJPDA),
             'best assignment': associate(BestAssignment)}
    for name, table in found.items():
        print(name, table.round(3), sep='\n')
    return found


if __name__ == '__main__':
    main()
