"""Summarise a study's runs, as a Markdown table and as plots.

MOSPA is the mean OSPA over a run's scans. A method's score is the mean of that over its runs, with
a 95% confidence interval from Student's t distribution.
"""
import math
import re
from collections.abc import Iterable, Sequence
from itertools import zip_longest
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from scipy.stats import t as student

from ..tables.output import save_figure, write_atomically
from .job import Run
from .methods import KERNEL_METHODS

if TYPE_CHECKING:  # matplotlib takes 30 MB, which a worker or a first compile can do without
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

#: The runs, by setting and then by method.
Groups = dict[str, dict[str, list[Run]]]

HEADINGS = ('setting', 'method', 'runs', 'MOSPA', 'over oracle', 'worst run', 'GOSPA', 'NEES',
            'ms a scan')
#: The characters that Markdown may read as markup. An underscore is safe within a word.
MARKUP = re.compile(r'[][\\|*<`~&$]|(?<![^\W_])_|_(?![^\W_])')
#: The length of Matplotlib's cycle. Methods beyond it are told apart by their line or marker.
NUM_COLOURS = 10


class _Interval(NamedTuple):
    mean: float
    half_width: float  # 0 for a single value


def _group_runs(runs: Iterable[Run]) -> Groups:
    groups: Groups = {}
    for run in runs:
        groups.setdefault(run.setting, {}).setdefault(run.method, []).append(run)
    return groups


def _confidence_interval(values: Sequence[np.floating]) -> _Interval:
    count = len(values)
    if count < 2:
        return _Interval(float(values[0]), 0.0)
    half_width = student.ppf(0.975, count - 1) * np.std(values, ddof=1) / np.sqrt(count)
    return _Interval(float(np.mean(values)), float(half_width))


def _mospa(runs: list[Run]) -> _Interval:
    return _confidence_interval([np.mean(run.ospa) for run in runs])


def _milliseconds_per_scan(runs: list[Run]) -> float:
    return 1e3 * float(np.mean([run.seconds_per_scan for run in runs]))


def summary_table(runs: Iterable[Run]) -> str:
    """A Markdown table of means with 95% confidence intervals, for each setting and method."""
    rows = [list(HEADINGS)]
    for setting, methods in _group_runs(runs).items():
        for method, method_runs in methods.items():
            rows.append([_escape_markdown(setting), _escape_markdown(method),
                         *_score_cells(method_runs, methods.get('oracle', []))])
    widths = [max(map(len, column)) for column in zip(*rows)]
    rows.insert(1, ['-' * width for width in widths])
    lines = []
    for row in rows:
        cells = [cell.ljust(width) for cell, width in zip(row, widths)]
        lines.append(f'| {" | ".join(cells)} |\n')
    return ''.join(lines)


def _score_cells(runs: list[Run], oracle_runs: list[Run]) -> list[str]:
    gospa = _confidence_interval([np.mean(run.gospa) for run in runs])
    nees = [run.nees for run in runs if run.nees is not None]
    return [str(len(runs)),
            _format_interval(_mospa(runs), len(runs)),
            *_ratios_to_oracle(runs, oracle_runs),
            _format_interval(gospa, len(runs)),
            f'{np.mean(nees):.3g}' if nees else '-',
            f'{_milliseconds_per_scan(runs):.1f}']


def _ratios_to_oracle(runs: list[Run], oracle_runs: list[Run]) -> tuple[str, str]:
    """Format the ratio of MOSPA to the oracle's on the same seeds: overall, and at its worst."""
    oracle_by_seed = {run.seed: np.mean(run.ospa) for run in oracle_runs}
    if any(oracle_by_seed.get(run.seed, 0) == 0 for run in runs):
        return '-', '-'
    mospa = np.array([np.mean(run.ospa) for run in runs])
    oracle_mospa = np.array([oracle_by_seed[run.seed] for run in runs])
    return f'{mospa.sum() / oracle_mospa.sum():.2f}', f'{(mospa / oracle_mospa).max():.2f}'


def _format_interval(interval: _Interval, num_runs: int) -> str:
    """Give two decimals, or as many as the mean needs for two significant digits."""
    decimals = max(2, 1 - int(np.floor(np.log10(interval.mean or 1))))
    text = f'{interval.mean:.{decimals}f}'
    if num_runs > 1:
        text += f' ± {interval.half_width:.{decimals}f}'
    return text


def _escape_markdown(name: str) -> str:
    return MARKUP.sub(r'\\\g<0>', name)


def _escape_label(name: str) -> str:
    """Matplotlib reads $ as mathematics, and hides a label that starts with _."""
    return re.sub('^_', ' _', name.replace('$', r'\$'))


def _make_panels(groups: Groups) -> tuple['Figure', list['Axes']]:
    """Make a figure with a panel for each setting, and OSPA on a logarithmic axis."""
    from matplotlib.figure import Figure
    from matplotlib.ticker import LogLocator, NullFormatter

    columns = min(len(groups), 3)
    rows = math.ceil(len(groups) / columns)
    figure = Figure(figsize=(4 + 5 * columns, 1.5 + 3.5 * rows), layout='constrained')
    panels = [figure.add_subplot(rows, columns, number, title=setting, ylabel='OSPA', yscale='log')
              for number, setting in enumerate(groups, 1)]
    for panel in panels:
        panel.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        panel.yaxis.set_major_formatter('{x:g}')
        panel.yaxis.set_minor_formatter(NullFormatter())
        panel.grid(alpha=0.3)
    return figure, panels


def _needs_other_style(index: int) -> bool:
    """Whether this method is in the second, fourth or a later even pass through the colours."""
    return index // NUM_COLOURS % 2 == 1


def _line_styles(groups: Groups) -> dict[str, dict]:
    """Return Matplotlib's arguments for each method, so that it looks the same in every panel."""
    names = dict.fromkeys(method for methods in groups.values() for method in methods)
    return {name: {'color': f'C{index % NUM_COLOURS}', 'label': _escape_label(name),
                   'linestyle': ':' if _needs_other_style(index) else '-'}
            for index, name in enumerate(names)}


def _add_legend(figure: 'Figure') -> None:
    """Add one legend for all the panels, with each label once."""
    handle_of = {label: handle for panel in figure.axes
                 for handle, label in zip(*panel.get_legend_handles_labels())}
    figure.legend(handle_of.values(), handle_of.keys(), loc='outside right upper')


def _plot_over_time(groups: Groups) -> 'Figure':
    figure, panels = _make_panels(groups)
    styles = _line_styles(groups)
    for panel, methods in zip(panels, groups.values()):
        for method, runs in methods.items():
            by_scan = zip_longest(*(run.ospa for run in runs), fillvalue=np.nan)
            ospa = np.nanmean(list(by_scan), axis=1)  # the runs may differ in length
            panel.plot(np.arange(1, len(ospa) + 1), ospa, lw=1, **styles[method])
        panel.set_xlabel('scan')
    _add_legend(figure)
    return figure


def _plot_against_run_time(groups: Groups) -> 'Figure':
    from matplotlib.ticker import LogFormatter

    figure, panels = _make_panels(groups)
    styles = _line_styles(groups)
    for panel, methods in zip(panels, groups.values()):
        for index, (method, runs) in enumerate(methods.items()):
            mospa = _mospa(runs)
            style = styles[method] | {'linestyle': ''}
            panel.errorbar(_milliseconds_per_scan(runs), mospa.mean, mospa.half_width,
                           marker='s' if _needs_other_style(index) else 'o', capsize=3, **style)
        panel.set(xscale='log', xlabel='ms a scan', ylabel='mean OSPA')
        panel.xaxis.set_major_formatter('{x:g}')  # plain numbers, and not powers of ten
        panel.xaxis.set_minor_formatter(LogFormatter())
    _add_legend(figure)
    return figure


def _plot_against_kernels(groups: Groups) -> 'Figure':
    figure, panels = _make_panels(groups)
    for panel, methods in zip(panels, groups.values()):
        counts = [count for count, name in KERNEL_METHODS.items() if name in methods]
        means, half_widths = zip(*(_mospa(methods[KERNEL_METHODS[count]]) for count in counts))
        panel.errorbar(counts, means, half_widths, marker='o', capsize=3, label='SPA-PF-H')
        for index, name in enumerate(('SPA-PM', 'default', 'oracle'), 1):
            if name in methods:
                panel.axhline(_mospa(methods[name]).mean, color=f'C{index}', ls='--', label=name)
        panel.set(xscale='log', xlabel='kernels', ylabel='mean OSPA (m)', xticks=counts)
        panel.xaxis.set_major_formatter('{x:g}')
    _add_legend(figure)
    return figure


def write_report(runs: Iterable[Run], folder: str | Path) -> list[Path]:
    """Write the table and the plots into a folder, and return their paths.

    The plot against the number of kernels is made if two or more of its methods were run.
    """
    runs, folder = list(runs), Path(folder)
    if not runs:
        raise ValueError('there are no runs to report')
    folder.mkdir(parents=True, exist_ok=True)
    groups = _group_runs(runs)
    figures = {'ospa-over-time.png': _plot_over_time(groups),
               'ospa-against-run-time.png': _plot_against_run_time(groups)}
    kernel_groups = {setting: methods for setting, methods in groups.items()
                     if len(methods.keys() & KERNEL_METHODS.values()) > 1}
    if kernel_groups:
        figures['ospa-against-kernels.png'] = _plot_against_kernels(kernel_groups)
    write_atomically(folder / 'table.md', summary_table(runs))
    for name, figure in figures.items():
        save_figure(figure, folder / name)
    return [folder / name for name in ('table.md', *figures)]
