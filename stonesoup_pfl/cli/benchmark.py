"""`stonesoup-pfl benchmark`: a Monte Carlo comparison of methods."""
from dataclasses import replace
from pathlib import Path

from .. import _checks
from ..study import SETTINGS, run_study, summary_table, write_report


def benchmark(output: Path, settings: list[str], methods: list[str], runs: int, first_seed: int,
              scans: int, workers: int | None, scheduler: str | None) -> None:
    for name in settings:
        _checks.choice('--settings', name, (*SETTINGS, 'all'))
    scenarios = {name: replace(SETTINGS[name], num_scans=_checks.whole('--scans', scans))
                 for name in (SETTINGS if 'all' in settings else settings)}
    seeds = range(_checks.whole('--first-seed', first_seed, 0),
                  first_seed + _checks.whole('--runs', runs))
    try:
        results = run_study(
            output, scenarios, methods, seeds, workers=workers, scheduler=scheduler)
    except KeyboardInterrupt as error:
        error.kept = 'the same command resumes the study'  # type: ignore[attr-defined]
        raise
    print(summary_table(results))
    print('saved', ', '.join(map(str, write_report(results, output))))
