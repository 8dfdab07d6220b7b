"""How soon the presets find an object, as published and with one thing changed at a time."""
import sys
import time

import numpy as np
from scipy import stats

from stonesoup_pfl.study import Scenario
from stonesoup_pfl.study.scoring import score_scan

SCENARIO = Scenario(num_scans=3)
SEEDS = range(100, 140)
CHANGES = {
    'none': {},
    'unpooled': {'pool_associations': False},
    'shrinkage': {'shrinkage': 16.0},
    'widened': {'widen': True},
    'unthinned': {'min_probability': 1e-12}}
VARIANTS = ['SPA-PF:none', 'SPA-UT:none', 'SPA-PF:unpooled', 'SPA-UT:unpooled', 'SPA-PF:widened',
            'SPA-PF:shrinkage', 'SPA-PF:unthinned']


def run(preset: str, change: str, seed: int) -> tuple[list[float], float]:
    """Each scan's OSPA, and the seconds a scan."""
    tracker, simulation = SCENARIO.tracker(preset=preset), SCENARIO.simulate(seed)
    legacy, newborn = tracker.updater, tracker.initiator.updater
    for part in (legacy, newborn, legacy.proposal, newborn.proposal,
                 tracker.data_associator.hypothesiser):
        for name in CHANGES[change].keys() & type(part).properties.keys():
            setattr(part, name, CHANGES[change][name])
    scans, started = list(simulation), time.process_time()
    states = [[track.state for track in tracker.update_tracker(*scan)[1]] for scan in scans]
    seconds = (time.process_time() - started) / len(scans)
    return [score_scan(declared, simulation.truth_at(now))[0]
            for declared, now in zip(states, SCENARIO.times)], seconds


if __name__ == '__main__':
    for variant in sys.argv[1:] or VARIANTS:
        ospa, seconds = map(np.array, zip(*(run(*variant.split(':'), seed) for seed in SEEDS)))
        margin = stats.t.ppf(0.975, len(ospa) - 1) * stats.sem(ospa.mean(axis=1))
        print(f'{variant:18} MOSPA {ospa.mean():5.1f} +- {margin:3.1f}  over 10 m in each scan '
              f'{(ospa > 10).sum(axis=0)} of {len(ospa)}  '
              f'{1e3 * np.median(seconds):4.0f} ms a scan', flush=True)
