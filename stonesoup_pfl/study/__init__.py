"""Scenarios, reference trackers, and Monte Carlo comparisons of any Stone Soup trackers."""
from .job import Run
from .methods import METHODS
from .montecarlo import run_study
from .problem import Problem
from .report import summary_table, write_report
from .scenario import SETTINGS, Scenario, Simulation

__all__ = ['METHODS', 'SETTINGS', 'Problem', 'Run', 'Scenario', 'Simulation', 'run_study',
           'summary_table', 'write_report']
