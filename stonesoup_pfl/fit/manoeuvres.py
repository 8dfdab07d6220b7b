"""Whether objects have a calm mode and a wild one, by the likelihood of an IMM filter."""
from itertools import product
from typing import NamedTuple

import numpy as np

from ..core.jit import Array
from .paths import Paths, Solution

EVIDENCE = 10.0  # log likelihood ratio for which two modes are worth their cost
WANDERING = 0.25  # more for each node, where errors that last and then change pass for bursts
FEWEST_BURSTS = 2.0  # there, a single leap is likelier a change of object, or an echo
PIECE, MOST_PIECES = 50, 24  # nodes of a path that are filtered together; and pieces in all


class Manoeuvres(NamedTuple):
    calm: float  # factors on the standard deviation of the process noise
    wild: float
    prob_on: float
    prob_off: float


class _Pieces:
    """Stretches of the paths, side by side, with each node's detections as information."""

    def __init__(self, paths: Paths, solution: Solution, residuals: Array) -> None:
        rows, count, follows = paths.sample.rows, len(solution.shifts), paths.motion.follows
        slopes = rows.slopes * (scales := paths.scales / solution.noise)[:, None]
        self.information = np.zeros((count, paths.size, paths.size))
        self.pulls = np.zeros((count, paths.size))
        np.add.at(self.information, rows.nodes, slopes[:, :, None] * slopes[:, None])
        np.add.at(self.pulls, rows.nodes, slopes * (scales * residuals)[:, None])
        starts = np.flatnonzero(~follows)
        pieces = [(first, min(PIECE, stop - first))
                  for start, stop in zip(starts, [*starts[1:], count])
                  for first in range(start, stop - 2, PIECE)]
        pieces = pieces[::len(pieces) // (MOST_PIECES + 1) + 1]
        self.firsts, self.lengths = np.array(pieces, np.int64).reshape(-1, 2).T
        self.motion, self.covars = paths.motion, paths.sample.covars

    def log_likelihoods(self, candidates: Array) -> Array:
        """For rows of `Manoeuvres`. Arrays are (pieces, candidates, modes, ...)."""
        on, off = candidates[:, 2], candidates[:, 3]
        switches = np.array([[1 - on, on], [off, 1 - off]]).transpose(2, 0, 1)
        shape, size = (len(self.firsts), len(candidates), 2), self.pulls.shape[1]
        chances = np.broadcast_to(np.column_stack((off, on)) / (on + off)[:, None], shape)
        means, total = np.zeros((*shape, size)), np.zeros(len(candidates))
        covars = np.broadcast_to(self.covars[self.firsts, None, None], (*shape, size, size))
        nodes, lengths = self.firsts, self.lengths
        for step in range(1, lengths.max(initial=0)):
            going = lengths > step
            nodes, lengths = nodes[going] + 1, lengths[going]
            chances, means, covars = chances[going], means[going], covars[going]
            joint = chances[..., None] * switches
            chances = joint.sum(axis=2)
            shares, apart = joint / chances[:, :, None], means[:, :, 0] - means[:, :, 1]
            means = np.einsum('pcij,pcia->pcja', shares, means)
            covars = np.einsum('pcij,pciab->pcjab', shares, covars) + np.einsum(
                'pcj,pca,pcb->pcjab', shares.prod(axis=2), apart, apart)
            matrices, information, noises = (own[nodes, None, None] for own in (
                self.motion.matrices, self.information, self.motion.noises))
            means = (matrices @ means[..., None])[..., 0] + self.motion.gaps[nodes, None, None]
            covars = (matrices @ covars @ matrices.swapaxes(3, 4)
                      + candidates[:, :2, None, None]**2 * noises)
            widening, pulls = np.eye(size) + covars @ information, self.pulls[nodes, None, None]
            covars = np.linalg.solve(widening, covars)
            left = pulls - (information @ means[..., None])[..., 0]
            moves = (covars @ left[..., None])[..., 0]
            logs = np.log(chances) + (((pulls + left) * means + left * moves).sum(axis=3)
                                      - np.linalg.slogdet(widening)[1]) / 2
            evidence = np.logaddexp(logs[..., 0], logs[..., 1])
            chances, means = np.exp(logs - evidence[..., None]), means + moves
            total += evidence.sum(axis=0)
        return total


def find(paths: Paths, solution: Solution, residuals: Array,
         errors_last: bool = False) -> Manoeuvres | None:
    """None if one mode will do. `residuals` are about the nodes' means."""
    pieces, single = _Pieces(paths, solution, residuals), solution.motion
    candidates = np.array([(single, single, 0.1, 0.1), *product(
        single * np.array([0.7, 0.3, 0.1]), single * np.array([2, 5]), [0.01, 0.05], [0.3])])
    scores = pieces.log_likelihoods(candidates)
    alone, count = scores[0], pieces.lengths.sum()
    needed = EVIDENCE + errors_last * WANDERING * count
    if not scores.max() > alone + needed / 3:
        return None
    for factor in (1.8, 1.6, 1.4, 1.2):
        best = candidates[scores.argmax()]
        candidates = best * factor**np.vstack((np.zeros(4), np.eye(4), -np.eye(4)))
        candidates[:, 2:] = candidates[:, 2:].clip(1e-3, 0.7)
        scores = pieces.log_likelihoods(candidates)
        # The gains of the four are nearly independent, so all are tried together too.
        gains = scores[1:].reshape(2, 4)
        signs = (gains.max(axis=0) > scores[0]) * (1 - 2 * gains.argmax(axis=0))
        together = best * factor**signs
        together[2:] = together[2:].clip(1e-3, 0.7)
        candidates = np.vstack((candidates, together))
        scores = np.append(scores, pieces.log_likelihoods(together[None]))
    found = Manoeuvres(*candidates[scores.argmax()].tolist())
    bursts = count * found.prob_on * found.prob_off / (found.prob_on + found.prob_off)
    return found if (scores.max() > alone + needed and found.wild > 2 * found.calm
                     and bursts > errors_last * FEWEST_BURSTS) else None
