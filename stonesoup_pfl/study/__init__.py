"""Scenarios, reference trackers, and Monte Carlo comparisons of any Stone Soup trackers.

A *scenario* simulates truths and detections from a seed, and a *setting* is a scenario under a
name. A *method* is a tracker: one that is known by name, or one that a user's *factory* makes. A
*run* is one method on one seed of one setting, and a *study* is every combination of them.

The modules, by job:

Running a study
    `montecarlo` has `run_study`, which lists the runs to do. `job` does one, and `workers` shares
    them out. `isolation` seeds the global generators.
Scenarios
    `problem` says what any scenario needs. `scenario` is the paper's. `ordinary` has a linear
    sensor and radars, and `delays` has ghosts. `planar` is what those two share.
One seed's data
    `data` records a simulation, with `truths` to find the truth at each scan, and `labels` to hide
    where the detections came from.
Methods
    `methods` knows them by name, and `factory` starts a user's. `reference` has the oracle, and
    stock trackers for the paper's scenario. `stock` has those for the plane. `phd` and `stitching`
    put Stone Soup's components together for them.
Results
    `scoring` measures a run, and `report` makes the table and the plots. `folder` saves the runs,
    with a `digest` of their data and trackers that shows when either has changed.
"""
from .job import Run
from .methods import METHODS
from .montecarlo import run_study
from .problem import Problem
from .report import summary_table, write_report
from .scenario import SETTINGS, Scenario, Simulation

__all__ = ['METHODS', 'SETTINGS', 'Problem', 'Run', 'Scenario', 'Simulation', 'run_study',
           'summary_table', 'write_report']
