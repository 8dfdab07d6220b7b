"""A study's table and plots."""
import re
from collections.abc import Iterable, Sequence
from itertools import zip_longest
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from scipy.stats import t as student

from ..tables.output import save_figure, write_whole
from .job import Run
from .methods import KERNEL_METHODS

if TYPE_CHECKING:  # matplotlib takes 30 MB, which a worker or a first compile can do without
    from matplotlib.figure import Figure

Groups = dict[str, dict[str, list[Run]]]


def _grouped(runs: Iterable[Run]) -> Groups:
    groups: Groups = {}
    for run in runs:
        groups.setdefault(run.setting, {}).setdefault(run.method, []).append(run)
    return groups


def _interval(values: Sequence[float] | Sequence[np.floating]) -> tuple[float, float]:
    """The mean, and the half-width of its 95% confidence interval: 0 for a single value."""
    count = len(values)
    if count < 2:
        return float(values[0]), 0.0
    return float(np.mean(values)), float(
        student.ppf(0.975, count - 1) * np.std(values, ddof=1) / np.sqrt(count))


def _mospa(runs: list[Run]) -> tuple[float, float]:
    return _interval([np.mean(run.ospa) for run in runs])


def _milliseconds(runs: list[Run]) -> float:
    return 1e3 * float(np.mean([run.seconds_per_scan for run in runs]))


def _cell(name: str) -> str:
    """A name as Markdown shows it, and never as markup."""
    return re.sub(r'[][\\|*<`~&$]|(?<![^\W_])_|_(?![^\W_])', r'\\\g<0>', name)


def _label(name: str) -> str:
    """Matplotlib reads $ as mathematics, and hides a label that starts with _."""
    return re.sub('^_', ' _', name.replace('$', r'\$'))


def _estimate(mean: float, half: float, count: int) -> str:
    """Two decimals, or more where the unit is large."""
    places = max(2, 1 - int(np.floor(np.log10(mean or 1))))
    return f'{mean:.{places}f}' + (f' ± {half:.{places}f}' if count > 1 else '')


def summary_table(runs: Iterable[Run]) -> str:
    """A Markdown table of means with 95% confidence intervals, for each setting and method."""
    rows = [['setting', 'method', 'runs', 'MOSPA', 'over oracle', 'worst run', 'GOSPA', 'NEES',
             'ms a scan']]
    for setting, methods in _grouped(runs).items():
        oracle = {run.seed: np.mean(run.ospa) for run in methods.get('oracle', ())}
        for method, own in methods.items():
            paired = np.array([(np.mean(run.ospa), oracle[run.seed])
                               for run in own if run.seed in oracle]).reshape(-1, 2).T
            ratios = (['-'] * 2 if len(paired.T) < len(own) or not paired[1].all() else
                      [f'{paired[0].sum() / paired[1].sum():.2f}',
                       f'{(paired[0] / paired[1]).max():.2f}'])
            means = [_estimate(mean, half, len(own)) for mean, half in (
                _mospa(own), _interval([np.mean(run.gospa) for run in own]))]
            nees = [run.nees for run in own if run.nees is not None]
            rows.append([_cell(setting), _cell(method), str(len(own)), means[0], *ratios, means[1],
                         f'{np.mean(nees):.3g}' if nees else '-', f'{_milliseconds(own):.1f}'])
    widths = [max(map(len, column)) for column in zip(*rows)]
    rows.insert(1, ['-' * width for width in widths])
    return ''.join('| ' + ' | '.join(map(str.ljust, row, widths)) + ' |\n' for row in rows)


def _panels(names: Iterable[str]) -> tuple['Figure', list]:
    from matplotlib.figure import Figure
    from matplotlib.ticker import LogLocator, NullFormatter

    names = list(names)
    columns = min(len(names), 3)
    rows = -(-len(names) // columns)
    figure = Figure(figsize=(4 + 5 * columns, 1.5 + 3.5 * rows), layout='constrained')
    panels = [figure.add_subplot(rows, columns, place, title=name, ylabel='OSPA', yscale='log')
              for place, name in enumerate(names, 1)]
    for panel in panels:
        panel.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        panel.yaxis.set_major_formatter('{x:g}')
        panel.yaxis.set_minor_formatter(NullFormatter())
        panel.grid(alpha=0.3)
    return figure, panels


def _styles(groups: Groups) -> dict[str, dict]:
    names = dict.fromkeys(method for methods in groups.values() for method in methods)
    return {name: {'color': f'C{index % 10}', 'label': _label(name),
                   'linestyle': '-:'[index // 10 % 2]} for index, name in enumerate(names)}


def _add_legend(figure: 'Figure') -> 'Figure':
    entries = {label: handle for panel in figure.axes
               for handle, label in zip(*panel.get_legend_handles_labels())}
    figure.legend(entries.values(), entries.keys(), loc='outside right upper')
    return figure


def _over_time(groups: Groups) -> 'Figure':
    (figure, panels), styles = _panels(groups), _styles(groups)
    for panel, methods in zip(panels, groups.values()):
        for method, own in methods.items():
            scans = zip_longest(*(run.ospa for run in own), fillvalue=np.nan)  # lengths may differ
            ospa = np.nanmean(list(scans), axis=1)
            panel.plot(np.arange(1, len(ospa) + 1), ospa, lw=1, **styles[method])
        panel.set_xlabel('scan')
    return _add_legend(figure)


def _against_run_time(groups: Groups) -> 'Figure':
    (figure, panels), styles = _panels(groups), _styles(groups)
    for panel, methods in zip(panels, groups.values()):
        for index, (method, own) in enumerate(methods.items()):
            panel.errorbar(_milliseconds(own), *_mospa(own), marker='os'[index // 10 % 2],
                           capsize=3, **styles[method] | {'linestyle': ''})
        panel.set(xscale='log', xlabel='ms a scan', ylabel='mean OSPA')
    return _add_legend(figure)


def _against_kernels(groups: Groups) -> 'Figure':
    figure, panels = _panels(groups)
    for panel, methods in zip(panels, groups.values()):
        counts = [count for count, name in KERNEL_METHODS.items() if name in methods]
        panel.errorbar(counts, *zip(*(_mospa(methods[KERNEL_METHODS[count]]) for count in counts)),
                       marker='o', capsize=3, label='SPA-PF-H')
        for index, name in enumerate(('SPA-PM', 'default', 'oracle'), 1):
            if name in methods:
                panel.axhline(_mospa(methods[name])[0], color=f'C{index}', ls='--', label=name)
        panel.set(xscale='log', xlabel='kernels', ylabel='mean OSPA (m)', xticks=counts)
        panel.xaxis.set_major_formatter('{x:g}')
    return _add_legend(figure)


def write_report(runs: Iterable[Run], folder: str | Path) -> list[Path]:
    """Write the table and the plots into a folder, and return their paths.

    The plot against the number of kernels is made if two or more of its methods were run.
    """
    runs, folder = list(runs), Path(folder)
    if not runs:
        raise ValueError('there are no runs to report')
    folder.mkdir(parents=True, exist_ok=True)
    groups = _grouped(runs)
    figures = {'ospa-over-time.png': _over_time(groups),
               'ospa-against-run-time.png': _against_run_time(groups)}
    if kernels := {setting: methods for setting, methods in groups.items()
                   if len(methods.keys() & KERNEL_METHODS.values()) > 1}:
        figures['ospa-against-kernels.png'] = _against_kernels(kernels)
    write_whole(folder / 'table.md', summary_table(runs))
    for name, figure in figures.items():
        save_figure(figure, folder / name)
    return [folder / name for name in ('table.md', *figures)]
