"""A global hypothesis is a list of trajectories that share no detection. Its score is their sum.

Each origin of the window is in exactly one of them, even if that one has no detections.
"""
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from ..core.jit import Array
from .score import Trajectory, fit_undetected
from .window import Window

MIN_IMPROVEMENT = 1e-3  # of the score: less may be only the error of linearisation


def total_score(trajectories: Iterable[Trajectory]) -> float:
    return sum(trajectory.score for trajectory in trajectories)


class Change(NamedTuple):
    """Some trajectories of a global hypothesis, and others that could replace them."""

    old: list[Trajectory]
    new: list[Trajectory]

    @property
    def improvement(self) -> float:
        return total_score(self.new) - total_score(self.old)


def keep_the_better(trajectories: list[Trajectory], change: Change,
                    min_improvement: float) -> tuple[list[Trajectory], Change]:
    """Make a change if it raises the score enough.

    Returns the trajectories that are kept, and the change from those to the alternative.
    """
    if change.improvement < max(min_improvement, MIN_IMPROVEMENT):
        return trajectories, change
    unchanged = [trajectory for trajectory in trajectories if trajectory not in change.old]
    return unchanged + change.new, Change(change.new, change.old)


def drop_clutter(window: Window, trajectories: Iterable[Trajectory]) -> list[Trajectory]:
    """Drop the trajectories whose detections are likelier as clutter. Their origins stay."""
    remaining = []
    for trajectory in trajectories:
        # A score of NaN stays, so that it is reported later.
        is_clutter = trajectory.score <= 0 and len(trajectory.detections) > 0
        if not is_clutter:
            remaining.append(trajectory)
        elif trajectory.origin >= 0:
            remaining.append(fit_undetected(window, trajectory.origin))
    return remaining


def holders_of(window: Window, trajectories: Sequence[Trajectory]) -> Array:
    """For each detection: the index of the trajectory that holds it, or -1."""
    holders = np.full(window.num_detections, -1)
    for index, trajectory in enumerate(trajectories):
        holders[trajectory.detections] = index
    return holders


def successors_of(window: Window, trajectories: Sequence[Trajectory],
                  earlier: Sequence[Trajectory]) -> list[Trajectory]:
    """For each `earlier` one: the trajectory that holds most of its detections, if any does."""
    all_holders = holders_of(window, trajectories)
    successors = []
    for trajectory in earlier:
        holders = all_holders[trajectory.detections]
        holders = holders[holders >= 0]
        if len(holders):
            successors.append(trajectories[int(np.bincount(holders).argmax())])
    return successors
