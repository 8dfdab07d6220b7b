"""Follow every new object that a scan's detections could be, through the whole scan, cheaply.

The birth region is a grid of cells. Across one cell, each row of each sensor's function is nearly
a quadratic in the cell's whitened position u. A *path* is a cell, and a detection or a miss in
each report so far, with the Gaussian in u that these lead to. Its *gain* is its likelihood ratio
against clutter. In clutter, a cell's gains add up to 1 on average, so few stay above a floor.

A path belongs to its first detection, as a potential object does. An object that the first few
reports miss falls under the floor too. So the search starts afresh at later ones.
"""
from typing import NamedTuple

import numpy as np

from .expansion import whiten
from .gating import gate, window
from .jit import Array, Index, compiled, compiled_sums, inner, scalar
from .linalg import add_to, cholesky, gram, identities, multiply
from .loops import log_free
from .quadratics import ERROR, Fitting, Gaussian, condition, linearise
from .vectors import IDENTITY, ZERO, affine, dot

# A path beyond this radius in u is some other cell's. The cell's corners are at 1.6, but a line
# or a surface that meets the cell nearly always comes nearer than that.
RADIUS, SURFACE_RADIUS = 1.8, 1.4
POINT, SURFACE = 0.5, 1.5  # a path's total variance is under the first, or over the second
REACH = 3.5  # of the gate, in standard deviations of the noise and the errors
KNOWN_REACH = 4.5  # the same, for a known object
BLURRED = 2.0  # with more variance than this from curvature, a path is fitted again
VAGUE = 3.0  # a cell ignores a report whose best detection there would gain less,
ROUGH = 4.0  # if the fit's error makes the variance of its noise this many times as large
# Rough reports make most of the paths. So where the others are enough, a cell is more particular.
SHARP, ENOUGH = 16.0, 22.0  # a gain; and the sum of the logs of higher ones, times their chances
TAKEN = 0.02  # a detection that known objects leave a smaller chance is not tried
CLEAR = 1e-2  # odds above which a path that takes a detection does not also try a miss
SURE = 1e4  # odds at which a path need go no further, nor any other of its first detection
LOST = 0.02  # the share of new objects that one start loses, and that a later one is for
MIN_SPACING = 6  # reports from one start of the search to the next
STRIDE = 17  # between the cells that are searched first: a prime, so that they lie all over


class Reports(NamedTuple):
    """R reports, with M detections and Z measured rows in all."""

    starts: Array  # (R + 1) of each one's detections
    rows: Array  # (R + 1), the same for its rows
    places: Array  # (Z): where each row is among the quadratics
    values: Array  # (z, M), whitened, and in each report in order of their first row
    weights: Array  # (M): the chance of a detection, times the share left free, over clutter
    best_weights: Array  # (R)
    periods: Array  # (Z): of an angle, whitened, or 0
    misses: Array  # (R, K or 1): the chance that an audible object in each cell is missed
    audible: Array  # (R): the chance of that, or -1 where the report before is of the same group


class Found(NamedTuple):
    """For each detection, about the paths that belong to it."""

    odds: Array  # (M, R): their sum, after each report
    best: Array  # (M): the highest odds of one, after the last
    taken: Array  # (M, R): that one's detection in each report, or -1


class Path(NamedTuple):
    """As its last detection left it. Its gain is its weight times its density."""

    fit: Gaussian
    weight: float
    density: float  # of its detections, whitened
    blur: float  # the variance that curvature has added to their noise, over that noise's
    hits: int
    report: int
    detection: int


@inner
def _block(matrix: Array, first_row: Index, rows: int, first_column: Index, columns: int) -> Array:
    result = np.empty((rows, columns))
    for i in range(rows):
        for j in range(columns):
            result[i, j] = matrix[first_row + i, first_column + j]
    return result


@compiled
def enter(reports: Reports, whitener: Array, periodic: Array, log_scales: Array, in_view: Array,
          log_clutter: Array, predicted: Array, jacobians: Array, factors: Array,
          log_odds: Array) -> Array:
    """Whiten the values, and fill in the weights and periods. Returns `log_free`, (M).

    Each report has the chance `in_view` of detecting an object that it can see.
    The known objects have Cholesky `factors` (d, d, J), and `log_odds` (R, J) of being detected.
    The function has the values `predicted` (Z, 1, J) and these `jacobians` at their means.
    """
    result, known = np.empty(len(log_clutter)), log_odds.shape[1]
    slopes, zero = whiten(multiply(jacobians, factors), whitener), np.int64(0)
    for report in range(len(log_scales)):
        first, last = reports.rows[report], reports.rows[report + 1]
        start, rows = reports.starts[report], last - first
        count = reports.starts[report + 1] - start
        values, own = _block(reports.values, zero, rows, start, count), _block(
            whitener, first, rows, zero, rows)
        spread = gram(slopes[first:last])
        add_to(spread, identities(rows, known), 1.0)
        objects, detections, log_ratios, _ = gate(
            values, predicted[first:last], np.zeros((rows, 1, known)), cholesky(spread), own,
            periodic[first:last], np.full(1, float(KNOWN_REACH**2 + rows)), log_scales[report],
            log_odds[report], 1.0, log_clutter)
        for e in range(len(objects)):
            log_ratios[e] += log_odds[report, objects[e]] - log_clutter[start + detections[e]]
        left = log_free(objects, detections, log_ratios, count)
        for m in range(count):
            weight = in_view[report] * np.exp(log_scales[report] - log_clutter[start + m])
            result[start + m], free = left[m], np.exp(left[m])
            reports.weights[start + m] = weight * free if free > TAKEN else 0.0
            reports.best_weights[report] = max(reports.best_weights[report], weight)
        whitened = whiten(values.reshape((rows, 1, count)), own)
        for row in range(rows):
            reports.periods[first + row] = periodic[first + row] * 2 * np.pi * own[row, row]
            for m in range(count):
                reports.values[row, start + m] = whitened[row, 0, m]
    return result


@scalar
def _size(fit: Gaussian) -> float:
    covar = fit[1]
    return covar[0][0] + covar[1][1] + covar[2][2]


@scalar
def _is_home(fit: Gaussian) -> bool:
    return dot(fit[0], fit[0]) < (RADIUS if _size(fit) < POINT else SURFACE_RADIUS)**2


@scalar
def _condition_rows(quadratics: Array, cell: int, reports: Reports, report: int, first: Index,
                    detection: int, near: Gaussian, fitting: Fitting) -> Fitting:
    """On a detection's rows from the `first`, each linearised `near`."""
    start = reports.rows[report]
    for row in range(start + first, reports.rows[report + 1]):
        fitting = condition(linearise(quadratics, reports.places[row], cell, near),
                            reports.values[row - start, detection], reports.periods[row], fitting)
    return fitting


@scalar
def _density(fitting: Fitting) -> float:
    """0 for a path that has left its cell."""
    if not _is_home(fitting.fit):
        return 0.0
    return np.exp(-fitting.distance / 2) / np.sqrt(fitting.spread)


@scalar
def _refit(quadratics: Array, cell: int, reports: Reports, hits: Array, path: Path) -> Path:
    """Condition on all of a path's detections anew, linearised at its result."""
    fitting = Fitting((ZERO, IDENTITY), 0.0, 1.0, 0.0)
    for i in range(path.hits):
        fitting = _condition_rows(
            quadratics, cell, reports, hits[i, 0], np.int64(0), hits[i, 1], path.fit, fitting)
    return Path(fitting.fit, path.weight, _density(fitting), fitting.blur, path.hits, path.report,
                path.detection)


@scalar
def _quality(quadratics: Array, cell: int, reports: Reports, report: int) -> tuple[float, bool]:
    """The square of the most that a detection would gain in a cell, and if the fit is rough."""
    errors, spread = 1.0, 1.0
    for row in range(reports.rows[report], reports.rows[report + 1]):
        errors *= 1 + quadratics[reports.places[row], cell, ERROR]
        spread *= 2 * np.pi
    return reports.best_weights[report]**2 / (errors * spread), errors > ROUGH


@scalar
def _lost(reports: Reports, report: int, cell: int) -> float:
    return reports.misses[report, min(cell, reports.misses.shape[1] - 1)]


@scalar
def _mark_ignored(quadratics: Array, cell: int, reports: Reports, ignored: Array) -> None:
    any_rough, evidence = False, 0.0
    for report in range(len(ignored)):
        square, is_rough = _quality(quadratics, cell, reports, report)
        ignored[report], any_rough = False, any_rough or is_rough and square < SHARP**2
    for report in range(len(ignored) if any_rough else 0):
        square = _quality(quadratics, cell, reports, report)[0]
        if square >= SHARP**2:
            evidence += (1 - _lost(reports, report, cell)) * np.log(square) / 2
    for report in range(len(ignored) if any_rough else 0):
        square, is_rough = _quality(quadratics, cell, reports, report)
        ignored[report] = is_rough and square < (SHARP if evidence > ENOUGH else VAGUE)**2


@compiled_sums
def is_mostly_vague(quadratics: Array, reports: Reports, report: int) -> bool:
    """Whether most cells would have to ignore a report."""
    count = 0
    for cell in range(quadratics.shape[1]):
        square, is_rough = _quality(quadratics, cell, reports, report)
        count += is_rough and square < VAGUE**2
    return 2 * count > quadratics.shape[1]


@compiled_sums
def first_gain(quadratics: Array, reports: Reports) -> float:
    """The geometric mean of what a detection gains in a cell, as the first of a path."""
    total, count = 0.0, 0
    for report in range(len(reports.misses)):
        for cell in range(0, quadratics.shape[1], STRIDE):
            spread = 1.0
            for row in range(reports.rows[report], reports.rows[report + 1]):
                line = linearise(quadratics, reports.places[row], cell, (ZERO, IDENTITY))
                spread *= 2 * np.pi * (line.noise + line.blur + dot(line.slope, line.slope))
            total += np.log(reports.best_weights[report]**2 / spread) / 2
            count += 1
    return np.exp(total / count)


@scalar
def _store(waiting: Array, at: Index, path: Path) -> None:
    (mean, covar), own = path.fit, waiting[at]
    own[0], own[1], own[2] = mean
    own[3], own[4], own[5] = covar[0]
    own[6], own[7], own[8] = covar[1][1], covar[1][2], covar[2][2]
    own[9], own[10], own[11] = path.weight, path.density, path.blur
    own[12], own[13], own[14] = path.hits, path.report, path.detection


@scalar
def _load(waiting: Array, at: int) -> Path:
    own = waiting[at]
    covar = (own[3], own[4], own[5]), (own[4], own[6], own[7]), (own[5], own[7], own[8])
    return Path(((own[0], own[1], own[2]), covar), own[9], own[10], own[11], int(own[12]),
                int(own[13]), int(own[14]))


@scalar
def _branch(quadratics: Array, cell: int, reports: Reports, report: int, path: Path, weight: float,
            floor: float, waiting: Array, left: int) -> tuple[int, float, int]:
    """Add the path with each detection that fits.

    Returns how many now wait, the best gain, and how many detections were tried.
    """
    row, (mean, covar), best = reports.rows[report], path.fit, 0.0
    line, period = linearise(quadratics, reports.places[row], cell, path.fit), reports.periods[row]
    spread = abs(dot(line.slope, affine(ZERO, covar, line.slope)))
    width = ((SURFACE_RADIUS if _size(path.fit) > SURFACE else RADIUS) * np.sqrt(spread)
             + REACH * np.sqrt(line.noise + abs(line.blur)))
    start, stop = reports.starts[report], reports.starts[report + 1]
    first, count = window(
        reports.values[0, start:stop], line.origin + dot(line.slope, mean), width, period)
    for place in range(start + first, start + first + count):
        m = place if place < stop else place - stop + start
        gain = weight * reports.weights[m] * path.density
        if gain**2 < floor**2 * 2 * np.pi * (spread + line.noise):
            continue
        fitting = _condition_rows(
            quadratics, cell, reports, report, np.int64(1), m, path.fit,
            condition(line, reports.values[0, m], period, Fitting(path.fit, 0.0, 1.0, path.blur)))
        density = _density(fitting)
        if gain * density > floor:
            _store(waiting, left, Path(fitting.fit, weight * reports.weights[m],
                                       path.density * density, fitting.blur, path.hits + 1,
                                       report, m))
            left, best = left + 1, max(best, gain * density)
    return left, best, 1 + count


@scalar
def _note(found: Found, hits: Array, count: int, report: int, odds: float) -> None:
    """Count a path's odds after a report. After the last, it may be its detection's best."""
    first, num_reports = hits[0, 1], found.odds.shape[1]
    found.odds[first, report] += odds
    if report == num_reports - 1 and odds > found.best[first]:
        found.best[first] = odds
        for other in range(num_reports):
            found.taken[first, other] = -1
        for i in range(count):
            found.taken[first, hits[i, 0]] = hits[i, 1]


@scalar
def _search(quadratics: Array, cell: int, reports: Reports, start: Index, rate: float,
            floor: float, found: Found, waiting: Array, hits: Array, ignored: Array,
            most: Index) -> int:
    """Follow one cell's paths from a report on, depth first. Returns the work, up to `most`."""
    num_reports, left, count = len(reports.misses), 1, 0
    _store(waiting, np.int64(0), Path((ZERO, IDENTITY), 1.0, 1.0, 0.0, 0, start - 1, -1))
    while left and count < most:
        left, count = left - 1, count + 1
        path = _load(waiting, left)
        if path.hits:
            hits[path.hits - 1, 0], hits[path.hits - 1, 1] = path.report, path.detection
            if found.best[hits[0, 1]] > SURE:
                continue
        if path.hits > 1 and path.blur > BLURRED:
            path = _refit(quadratics, cell, reports, hits, path)
        weight, audible, report = path.weight, 1.0, path.report + 1
        while weight * path.density > floor:
            odds = rate * weight * path.density
            report = num_reports if odds > SURE and path.hits else report
            if path.hits:
                _note(found, hits, path.hits, report - 1, odds)
            if report == num_reports:
                break
            audible = audible if reports.audible[report] < 0 else reports.audible[report]
            if not ignored[report]:
                left, best, tried = _branch(quadratics, cell, reports, report, path,
                                            weight * audible, floor, waiting, left)
                count += tried
                lost = _lost(reports, report, cell)
                miss = 1 - audible + audible * lost
                weight *= 0.0 if path.hits and rate * best > max(CLEAR, odds) else miss
                audible *= lost / miss
            report += 1
    return count


@scalar
def _next_start(reports: Reports, cell: int, start: Index, floor: float) -> Index:
    """A report that the search from `start` cannot reach by misses alone, or the end."""
    report, missed = start, 1.0
    while report < len(reports.misses) and (missed > floor or report < start + MIN_SPACING):
        missed *= _lost(reports, report, cell)
        report += 1
    return report


@compiled_sums
def follow(quadratics: Array, reports: Reports, rates: Array, floor: float, allowed_work: int,
           found: Found) -> int:
    """Search from each cell of `quadratics`, which has one of the `rates` of births, into `found`.

    It stops once it expects more than the `allowed_work`, and returns what it then expects.
    Otherwise it returns the work that it has done.
    """
    num_reports, work = len(reports.misses), np.int64(0)
    # A path waits only for those of later reports, so this is enough.
    waiting = np.empty((num_reports * len(reports.weights) + 1, 15))
    hits, ignored = np.empty((num_reports, 2), np.int64), np.empty(num_reports, np.bool_)
    for first in range(STRIDE):
        for cell in range(first, len(rates), STRIDE):
            _mark_ignored(quadratics, cell, reports, ignored)
            start, rate = np.int64(0), rates[cell]
            while start < num_reports:
                work += _search(quadratics, cell, reports, start, rate, floor, found, waiting,
                                hits, ignored, allowed_work + 1 - work)
                start, rate = _next_start(reports, cell, start, floor), LOST * rates[cell]
        expected_work = work * STRIDE // (first + 1)
        if expected_work > allowed_work:
            return int(expected_work)
    return int(work)
