"""The paper's scenario, reference trackers, and Monte Carlo comparisons."""
from .methods import METHODS
from .montecarlo import Run, run_study
from .report import summary_table, write_report
from .scenario import SETTINGS, Scenario, Simulation

__all__ = ['METHODS', 'SETTINGS', 'Run', 'Scenario', 'Simulation', 'run_study', 'summary_table',
           'write_report']
