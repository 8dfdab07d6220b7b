"""Tune the stock trackers for the scenarios in a plane, on seeds that are not scored.

It moves one setting at a time to a neighbouring value, until no move lowers the mean OSPA by half
a per cent. Then it lowers the settings in CAUTIOUS, for as long as that costs under 1.5 per cent.
Runs are kept in the folder, so it can be stopped and resumed. `stock-smoothed` takes its trackers'
settings from `study.stock.TUNED`, so put those in first.
"""
import argparse
from functools import cache, partial
from itertools import product

import numpy as np
from stonesoup.predictor.kalman import KalmanPredictor

from stonesoup_pfl.study import run_study
from stonesoup_pfl.study.data import record
from stonesoup_pfl.study.delays import DELAYS
from stonesoup_pfl.study.montecarlo import named_settings
from stonesoup_pfl.study.scoring import score
from stonesoup_pfl.study.stitching import looking_back, whole_tracks
from stonesoup_pfl.study.stock import FACTORIES, TUNED

FIRST_SEED = 1000
#: For each setting: where the search starts, and the values that it may reach.
MOTION = {'gate': (4, [2.5, 3, 4, 5, 6, 8]), 'noise': (1, [0.25, 0.5, 1, 2, 4, 8])}
TRACKS = {'start_points': (3, [2, 3, 4, 5]), 'start_patience': (1, [1, 2, 3, 4]),
          'patience': (2, [1, 2, 3, 4, 5]), 'start_gate': (3, [1.5, 2, 2.5, 3, 4, 5]), **MOTION}
SPACES = {
    'stock-gnn': TRACKS,
    'stock-jpda': {**TRACKS, 'clutter': (1, [1 / 16, 0.25, 1, 4, 16, 64])},
    'stock-phd': {'keep': (0.05, [0.002, 0.005, 0.05, 0.2]),
                  'start': (0.5, [0.1, 0.3, 0.5, 0.7, 0.9]), 'merge': (16, [1, 4, 16, 32, 64]),
                  'births': (1, [0.25, 0.5, 1, 2, 4]), 'prune': (1e-3, [1e-5, 1e-4, 1e-3]),
                  **MOTION}}
#: For delays, the PHD filter's births are a grid, and it gains from narrower gates and merges.
FOR_DELAYS = {'grid': (8, [2, 3, 4, 6, 8, 12, 16]), 'merge': (4, [0.05, 0.25, 1, 4, 16, 32, 64]),
              'births': (1, [1 / 64, 1 / 16, 0.25, 0.5, 1, 2, 4]),
              'gate': (3, [1.5, 2, 2.5, 3, 4, 5, 6, 8])}
#: Each of these is tried with each of the others.
STITCHING = {'gap': [0, 2, 5, 10], 'reach': [3, 5, 10], 'length': [1, 2, 3, 5, 8, 12]}
#: High values of these do harm only in events that are too rare for a few seeds to show: a birth
#: beside a track, or far out in the birth density.
CAUTIOUS = {'stock-gnn': [], 'stock-jpda': ['gate'], 'stock-phd': ['merge', 'prune']}


def tune_smoothed(setting, seeds):
    """Each tracker runs once for each seed, and every way to look back is tried on its tracks."""
    scenario, results = named_settings()[setting], []
    for tracker in SPACES.keys() & TUNED[setting].keys():
        settings, runs = TUNED[setting][tracker], []
        predictor = KalmanPredictor(scenario.motion(settings['noise']))
        for seed in seeds:
            data = record(scenario, seed)
            tracks = whole_tracks(FACTORIES[tracker](data.deliveries, scenario, **settings))
            runs.append((data, tracks))
        for values in product(*STITCHING.values()):
            options = dict(zip(STITCHING, values))
            ospa = [score(looking_back(*run, predictor, **options), data, scenario)['ospa']
                    for data, run in runs]
            results.append((np.mean(ospa), {'tracker': tracker} | options))
    mospa, best = min(results, key=lambda result: result[0])
    print(f'{setting} stock-smoothed: MOSPA {mospa:.2f} with {best}', flush=True)


def tune(folder, setting, method, seeds):
    space = SPACES[method] | (FOR_DELAYS if setting in DELAYS else {})

    @cache
    def mospa(seeds, **options):
        name = ' '.join([method, *map(str, options.values())])
        runs = run_study(folder, [setting], {name: partial(FACTORIES[method], **options)}, seeds,
                         workers=1, progress=False)
        return np.mean([run.ospa for run in runs])

    def move(options, key, step, accept):
        values = space[key][1]
        while (0 <= (index := values.index(options[key]) + step) < len(values)
               and accept(trial := options | {key: values[index]}, options)):
            options = trial
        return options

    def better(trial, best):  # one that is clearly worse on three seeds gets no more
        return all(mospa(some, **trial) < margin * mospa(some, **best)
                   for some, margin in ((seeds[:3], 1.01), (seeds, 0.995)))

    best = first = {key: start for key, (start, _) in space.items()}
    last = None
    while best != last:
        last = best
        for key, step in product(best, (-1, 1)):
            best = move(best, key, step, better)
    bound = 1.015 * mospa(seeds, **best)
    for key in CAUTIOUS[method]:
        best = move(best, key, -1, lambda trial, _: mospa(seeds, **trial) < bound)
    print(f'{setting} {method}: MOSPA {mospa(seeds, **first):.2f} to '
          f'{mospa(seeds, **best):.2f} with {best}', flush=True)


if __name__ == '__main__':
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument('folder')
    parser.add_argument('--settings', nargs='+', default=list(TUNED))
    parser.add_argument('--methods', nargs='+', default=list(FACTORIES))
    parser.add_argument('--runs', type=int, default=8)
    arguments = parser.parse_args()
    all_seeds = range(FIRST_SEED, FIRST_SEED + arguments.runs)
    for name, chosen in product(arguments.settings, arguments.methods):
        if chosen == 'stock-smoothed':
            tune_smoothed(name, all_seeds)
        elif chosen in TUNED[name]:
            tune(arguments.folder, name, chosen, all_seeds)
