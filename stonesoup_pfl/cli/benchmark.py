"""`stonesoup-pfl benchmark`: a Monte Carlo comparison of methods."""
from dataclasses import replace
from pathlib import Path

from ..study import SETTINGS, run_study, summary_table, write_report
from ..study.montecarlo import named_settings
from ..support import checks


def benchmark(output: Path, settings: list[str], methods: list[str], runs: int, first_seed: int,
              scans: int | None, workers: int | None, scheduler: str | None) -> None:
    known = named_settings()
    scenarios = {}
    for given in settings:
        checks.choice('--settings', given, (*known, 'all'))
        names = list(SETTINGS) if given == 'all' else [given]
        scenarios.update({name: known[name] for name in names})
    if scans is not None:
        scenarios = {name: replace(scenario, num_scans=checks.whole_number('--scans', scans))
                     for name, scenario in scenarios.items()}
    checks.whole_number('--first-seed', first_seed, 0)
    checks.whole_number('--runs', runs)
    seeds = range(first_seed, first_seed + runs)
    try:
        results = run_study(
            output, scenarios, methods, seeds, workers=workers, scheduler=scheduler)
    except KeyboardInterrupt as error:
        error.kept = 'the same command resumes the study'  # type: ignore[attr-defined]
        raise
    print(summary_table(results))
    print('saved', ', '.join(str(path) for path in write_report(results, output)))
