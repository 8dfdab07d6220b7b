"""`stonesoup-pfl benchmark`: a Monte Carlo comparison of methods."""
from dataclasses import replace
from pathlib import Path

from ..study import SETTINGS, run_study, summary_table, write_report
from ..study.montecarlo import named_settings
from ..support import checks


def benchmark(output: Path, settings: list[str], methods: list[str], runs: int, first_seed: int,
              scans: int | None, workers: int | None, scheduler: str | None) -> None:
    known = named_settings()
    for name in settings:
        checks.choice('--settings', name, (*known, 'all'))
    scenarios = {name: known[name] for given in settings
                 for name in (SETTINGS if given == 'all' else [given])}
    if scans is not None:
        scenarios = {name: replace(scenario, num_scans=checks.whole('--scans', scans))
                     for name, scenario in scenarios.items()}
    seeds = range(checks.whole('--first-seed', first_seed, 0),
                  first_seed + checks.whole('--runs', runs))
    try:
        results = run_study(
            output, scenarios, methods, seeds, workers=workers, scheduler=scheduler)
    except KeyboardInterrupt as error:
        error.kept = 'the same command resumes the study'  # type: ignore[attr-defined]
        raise
    print(summary_table(results))
    print('saved', ', '.join(map(str, write_report(results, output))))
