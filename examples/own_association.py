"""Put in an association of your own, by overriding one method on plain arrays.

The problem is a graph, with an edge from each object to each detection that it may have made.
`SPADataAssociator.messages` documents the arrays, and the messages kappa and iota.
"""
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

MIN_PROB_MISS = 1e-12  # kappa is a ratio to the miss, so no pairing can be quite certain


class FromMarginals(pfl.SPADataAssociator):
    """Turns the probabilities of any association method into the tracker's messages."""

    def marginals(self, objects, detections, log_weights):
        """Return the probability of each edge, from its object, its detection and its weight.

        Objects and detections are numbered from 0. An edge's weight is relative to that of its
        object being missed, and its detection being free: clutter, or a new object.
        """
        raise NotImplementedError

    def messages(self, objects, detections, log_ratios, log_births):
        _, objects = np.unique(objects, return_inverse=True)  # numbers them 0, 1, 2, ...
        log_xi = np.logaddexp(0, log_births)  # the weight of a free detection
        probabilities = self.marginals(objects, detections, log_ratios - log_xi[detections])

        prob_detected = np.bincount(objects, weights=probabilities)
        prob_miss = np.maximum(1 - prob_detected, MIN_PROB_MISS)
        prob_taken = np.bincount(detections, weights=probabilities, minlength=len(log_births))
        prob_free = np.clip(1 - prob_taken, 0, 1)
        with np.errstate(divide='ignore'):
            log_kappa = np.log(probabilities / prob_miss[objects]) - log_ratios
            # Iota is what `prob_free` would be without births: free / (1 + taken (xi - 1)).
            log_iota = np.log(prob_free) - np.logaddexp(0, np.log1p(-prob_free) + log_births)
        return log_kappa, log_iota


class ExactJPDA(FromMarginals):
    """Stone Soup's JPDA lists every joint hypothesis, so this suits only a few objects."""

    def marginals(self, objects, detections, log_weights):
        # JPDA needs only to tell detections apart, so any will do. Numbers stand for its tracks.
        stand_ins = {number: Detection([number]) for number in detections}
        miss = SingleProbabilityHypothesis(None, MissedDetection(), Probability(1))
        by_track = {track: [miss] for track in objects}
        edges = []
        for track, detection, log_weight in zip(objects, detections, log_weights):
            weight = Probability(log_weight, log_value=True)
            edge = SingleProbabilityHypothesis(None, stand_ins[detection], weight)
            by_track[track].append(edge)
            edges.append(edge)
        hypotheses = {track: MultipleHypothesis(singles) for track, singles in by_track.items()}
        joints = JPDA.enumerate_JPDA_hypotheses(list(hypotheses), hypotheses)

        probabilities = np.zeros(len(edges))
        for index, (track, edge) in enumerate(zip(objects, edges)):
            probabilities[index] = sum(
                float(joint.probability) for joint in joints if joint[track] is edge)
        return probabilities


class BestAssignment(FromMarginals):
    """Takes the one likeliest joint hypothesis, as a global nearest neighbour tracker does."""

    def marginals(self, objects, detections, log_weights):
        # A score of 0 stands for a miss, so an edge is taken only if it does better than that.
        scores = np.zeros((objects.max(initial=0) + 1, detections.max(initial=0) + 1))
        scores[objects, detections] = np.maximum(log_weights, 0)
        assignment = np.zeros(scores.shape)
        assignment[linear_sum_assignment(scores, maximize=True)] = 1
        return np.where(log_weights > 0, assignment[objects, detections], 0.0)


def associate(associator_class):
    """Return a row for each of two tracks: the probabilities of a miss and of three detections."""
    start = datetime.datetime(2024, 1, 1)
    covar = np.diag([1, 0.1, 1, 0.1])
    left = Track([GaussianState([0.0, 0, 0, 0], covar, start)], id='left')
    right = Track([GaussianState([1.5, 0, 0, 0], covar, start)], id='right')
    model = LinearGaussian(ndim_state=4, mapping=(0, 2), noise_covar=np.eye(2))
    tracker = pfl.build_tracker(
        [pfl.SensorProfile(model, prob_detect=0.8, clutter_spatial_density=0.02)],
        birth_region=[[-20, 20], [-20, 20]], birth_velocity_std=1, acceleration_std=0.1,
        data_associator=associator_class(pfl.MixtureHypothesiser()), prior_tracks=[left, right])

    now = start + datetime.timedelta(seconds=1)
    places = [[0.4, 0.3], [1.1, -0.5], [2.4, 0.6]]
    tracker.update_tracker(now, {Detection(place, now) for place in places})
    (report,) = tracker.associations  # there is one sensor
    rows = []
    for track in sorted(report.hypotheses, key=lambda track: track.id):
        rows.append([float(hypothesis.probability) for hypothesis in report.hypotheses[track]])
    return np.array(rows)


def main():
    tables = {'default': associate(pfl.SPADataAssociator),
              'exact JPDA': associate(ExactJPDA),
              'best assignment': associate(BestAssignment)}
    for name, table in tables.items():
        print(name)
        print(table.round(3))
    return tables


if __name__ == '__main__':
    main()
