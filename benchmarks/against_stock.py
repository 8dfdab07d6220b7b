"""Our time for a scan of the paper's scenario, beside that of stock Stone Soup's JPDA.

JPDA cannot start a track from a delay, so it is told every birth and death. A machine's speed
drifts, so the two take turns on the same scans, and the round with the middle ratio is the result.
"""
import argparse

import numpy as np

import stonesoup_pfl as pfl
from stonesoup_pfl.study import Scenario
from stonesoup_pfl.study.methods import run_once

NUM_ROUNDS = 3


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument('--seed', type=int, default=0)
    parser.add_argument('--scans', type=int, default=200)
    arguments = parser.parse_args()
    scenario = Scenario(num_scans=arguments.scans)
    pfl.precompile()

    rounds = []
    for _ in range(NUM_ROUNDS):
        ours = run_once(scenario, 'default', arguments.seed)
        stock = run_once(scenario, 'stock-jpda', arguments.seed)
        rounds.append((ours['seconds_per_scan'], stock['seconds_per_scan']))
    rounds.sort(key=lambda times: times[1] / times[0])
    our_time, stock_time = rounds[NUM_ROUNDS // 2]
    print(f'{stock_time / our_time:.1f} times as fast as stock JPDA: {1e3 * our_time:.1f} ms a '
          f'scan against {1e3 * stock_time:.0f}, with a MOSPA of {np.mean(ours["ospa"]):.2f} m '
          f'against {np.mean(stock["ospa"]):.2f}')


if __name__ == '__main__':
    main()
