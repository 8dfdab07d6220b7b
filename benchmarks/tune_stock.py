"""Tune the stock trackers for the ordinary scenarios, on seeds that are not scored.

It moves one setting at a time to a neighbouring value, until no move lowers the mean OSPA by half
a per cent. Then it lowers the settings in CAUTIOUS, for as long as that costs under 1.5 per cent.
Runs are kept in the folder, so it can be stopped and resumed.
"""
import argparse
from functools import cache, partial
from itertools import product

import numpy as np

from stonesoup_pfl.study import run_study
from stonesoup_pfl.study.stock import FACTORIES

SEEDS = range(1000, 1008)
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
#: High values of these do harm only in events that are too rare for a few seeds to show: a birth
#: beside a track, or far out in the birth density.
CAUTIOUS = {'stock-gnn': [], 'stock-jpda': ['gate'], 'stock-phd': ['merge', 'prune']}


def tune(folder, setting, method):
    @cache
    def mospa(seeds, **options):
        name = ' '.join([method, *map(str, options.values())])
        runs = run_study(folder, [setting], {name: partial(FACTORIES[method], **options)}, seeds,
                         workers=1, progress=False)
        return np.mean([run.ospa for run in runs])

    def move(options, key, step, accept):
        values = SPACES[method][key][1]
        while (0 <= (index := values.index(options[key]) + step) < len(values)
               and accept(trial := options | {key: values[index]}, options)):
            options = trial
        return options

    def better(trial, best):  # one that is clearly worse on three seeds gets no more
        return all(mospa(seeds, **trial) < margin * mospa(seeds, **best)
                   for seeds, margin in ((SEEDS[:3], 1.01), (SEEDS, 0.995)))

    best = first = {key: start for key, (start, _) in SPACES[method].items()}
    last = None
    while best != last:
        last = best
        for key, step in product(best, (-1, 1)):
            best = move(best, key, step, better)
    bound = 1.015 * mospa(SEEDS, **best)
    for key in CAUTIOUS[method]:
        best = move(best, key, -1, lambda trial, _: mospa(SEEDS, **trial) < bound)
    print(f'{setting} {method}: MOSPA {mospa(SEEDS, **first):.2f} to '
          f'{mospa(SEEDS, **best):.2f} with {best}', flush=True)


if __name__ == '__main__':
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument('folder')
    parser.add_argument('--settings', nargs='+', default=['linear', 'radars'])
    parser.add_argument('--methods', nargs='+', default=list(SPACES))
    arguments = parser.parse_args()
    for setting in arguments.settings:
        for method in arguments.methods:
            tune(arguments.folder, setting, method)
