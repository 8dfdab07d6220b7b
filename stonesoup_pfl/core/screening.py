"""Follow every new object that a scan's detections could be, through the whole scan, cheaply.

The birth region is a grid of cells. Across one cell, each row of each sensor's function is nearly
a quadratic in the cell's whitened position u. A *path* is a cell, and a detection or a miss in
each report so far, with the Gaussian in u that these lead to. Its *gain* is its likelihood ratio
against clutter. In clutter, a cell's gains add up to 1 on average, so few stay above a floor.

A path belongs to its first detection, as a potential object does.
"""
from typing import NamedTuple

import numpy as np

from .expansion import whiten
from .gating import first_not_below, gate
from .jit import Array, compiled, compiled_sums, scalar
from .linalg import add_to, cholesky, gram, identities, multiply
from .loops import log_free
from .vectors import IDENTITY, ZERO, Matrix, Vector, affine, dot, plus, plus_outer, row_times

#: A quadratic is a whitened value, 3 slopes, 6 second derivatives, and the variance of its error.
SLOPES, BENDS, ERROR, QUADRATIC = 1, 4, 10, 11
# A path beyond this radius in u is some other cell's. The cell's corners are at 1.6, but a line
# or a surface that meets the cell nearly always comes nearer than that.
RADIUS, SURFACE_RADIUS = 1.8, 1.4
REACH = 3.5  # of the gate, in standard deviations of the noise and the errors
BLURRED = 2.0  # with more variance than this from curvature, a path is fitted again
VAGUE = 3.0  # a cell ignores a report whose best detection there would gain less
TAKEN = 0.02  # a detection that known objects leave a smaller chance is not tried
CLEAR = 1e-2  # odds above which a path that takes a detection does not also try a miss
SURE = 1e6  # odds at which a path need go no further
MOST_WORK = 2_000_000  # detections tried, in all

Gaussian = tuple[Vector, Matrix]


class Reports(NamedTuple):
    """R reports, with M detections and Z measured rows in all."""

    starts: Array  # (R + 1) of each one's detections
    rows: Array  # (R + 1), the same for its rows
    values: Array  # (z, M), whitened, and in each report in order of their first row
    weights: Array  # (M): the chance of a detection, times the share left free, over clutter
    best_weights: Array  # (R)
    periods: Array  # (Z): of an angle, whitened, or 0
    misses: Array  # (R): the chance that an audible object is missed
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


@compiled
def enter(reports: Reports, report: int, values: Array, whitener: Array, periodic: Array,
          log_clutter: Array, predicted: Array, jacobians: Array, factors: Array,
          log_odds: Array) -> Array:
    """Fill in one report. Returns the log chance that known objects leave each detection.

    Those have Cholesky `factors` (d, d, J), and `log_odds` (J) of being detected. The function has
    the values `predicted` (z, J) and these `jacobians` at their means.
    """
    (rows, count), start, log_scale = values.shape, reports.starts[report], 0.0
    whitened = whiten(values.reshape((rows, 1, count)), whitener)
    for row in range(rows):
        log_scale += np.log(whitener[row, row])
        if periodic[row]:
            reports.periods[reports.rows[report] + row] = 2 * np.pi * whitener[row, row]
        for m in range(count):
            reports.values[row, start + m] = whitened[row, 0, m]
    spread = gram(whiten(multiply(jacobians, factors), whitener))
    add_to(spread, identities(rows, len(log_odds)), 1.0)
    objects, detections, log_ratios = gate(
        values, predicted.reshape((rows, 1, len(log_odds))), np.zeros((rows, 1, len(log_odds))),
        cholesky(spread), whitener, periodic, (REACH + 1)**2 + rows, log_scale)
    for e in range(len(objects)):
        log_ratios[e] += log_odds[objects[e]] - log_clutter[detections[e]]
    result = log_free(objects, detections, log_ratios, count)
    for m in range(count):
        weight = (1 - reports.misses[report]) * np.exp(log_scale - log_clutter[m])
        free = np.exp(result[m])
        reports.weights[start + m] = weight * free if free > TAKEN else 0.0
        reports.best_weights[report] = max(reports.best_weights[report], weight)
    return result


@compiled_sums
def fit_quadratics(rises: Array, design: Array, inverse: Array) -> Array:
    """By least squares, from whitened values (z, N, K) at points where the terms are `design`."""
    rows, number, count = rises.shape
    result, terms = np.empty((rows, count, QUADRATIC)), np.empty((QUADRATIC, count))
    left = np.empty(count)
    for row in range(rows):
        terms[:] = 0.0
        for i in range(ERROR):
            for n in range(number):
                for k in range(count):
                    terms[i, k] += inverse[i, n] * rises[row, n, k]
        for n in range(number):
            for k in range(count):
                left[k] = rises[row, n, k]
            for i in range(ERROR):
                for k in range(count):
                    left[k] -= design[n, i] * terms[i, k]
            for k in range(count):
                terms[ERROR, k] += left[k]**2 / (number - ERROR)
        for k in range(count):
            for i in range(QUADRATIC):
                result[row, k, i] = terms[i, k]
    return result


@scalar
def _linearise(quadratics: Array, row: int, cell: int,
               near: Gaussian) -> tuple[float, Vector, float]:
    """The value at u = 0 and the slope of the line that fits best `near`, and its error."""
    own, (mean, covar) = quadratics[row, cell], near
    bends = ((own[BENDS], own[BENDS + 1], own[BENDS + 3]),
             (own[BENDS + 1], own[BENDS + 2], own[BENDS + 4]),
             (own[BENDS + 3], own[BENDS + 4], own[BENDS + 5]))
    turn = affine(ZERO, bends, mean)
    x, y, z = row_times(bends[0], covar), row_times(bends[1], covar), row_times(bends[2], covar)
    blur = (x[0]**2 + y[1]**2 + z[2]**2) / 2 + x[1] * y[0] + x[2] * z[0] + y[2] * z[1]
    return (own[0] + (x[0] + y[1] + z[2] - dot(turn, mean)) / 2,
            plus((own[SLOPES], own[SLOPES + 1], own[SLOPES + 2]), 1.0, turn), blur)


@scalar
def _gap(value: float, predicted: float, period: float) -> float:
    gap = value - predicted
    return gap - period * np.rint(gap / period) if period else gap


@scalar
def _is_home(fit: Gaussian) -> bool:
    mean, covar = fit
    is_point = covar[0][0] + covar[1][1] + covar[2][2] < 0.5
    return dot(mean, mean) < (RADIUS if is_point else SURFACE_RADIUS)**2


@scalar
def _condition(quadratics: Array, cell: int, reports: Reports, report: int, detection: int,
               near: Gaussian, prior: Gaussian) -> tuple[Gaussian, float, float, float]:
    """The posterior, the squared distance, the product of the variances, and the blur."""
    (mean, covar), distance, spread, blurs = prior, 0.0, 1.0, 0.0
    for row in range(reports.rows[report], reports.rows[report + 1]):
        origin, slope, blur = _linearise(quadratics, row, cell, near)
        gain = affine(ZERO, covar, slope)
        variance = 1 + quadratics[row, cell, ERROR] + blur + dot(slope, gain)
        gap = _gap(reports.values[row - reports.rows[report], detection],
                   origin + dot(slope, mean), reports.periods[row])
        scaled = plus(ZERO, 1 / variance, gain)
        mean, covar = plus(mean, gap, scaled), plus_outer(covar, plus(ZERO, -1.0, scaled), gain)
        distance += gap * gap / variance
        spread *= 2 * np.pi * variance
        blurs += blur / (1 + quadratics[row, cell, ERROR])
    return (mean, covar), distance, spread, blurs


@scalar
def _refit(quadratics: Array, cell: int, reports: Reports, hits: Array, path: Path) -> Path:
    """Condition on all of a path's detections anew, linearised at its result."""
    fit, distance, spread, blurs = (ZERO, IDENTITY), 0.0, 1.0, 0.0
    for i in range(path.hits):
        fit, own, variances, blur = _condition(
            quadratics, cell, reports, hits[i, 0], hits[i, 1], path.fit, fit)
        distance, spread, blurs = distance + own, spread * variances, blurs + blur
    density = np.exp(-distance / 2) / np.sqrt(spread) if _is_home(fit) else 0.0
    return Path(fit, path.weight, density, blurs, path.hits, path.report, path.detection)


@scalar
def _is_vague(quadratics: Array, cell: int, reports: Reports, report: int) -> bool:
    errors, spread = 1.0, 1.0
    for row in range(reports.rows[report], reports.rows[report + 1]):
        errors *= 1 + quadratics[row, cell, ERROR]
        spread *= 2 * np.pi
    return errors > 4 and reports.best_weights[report]**2 < VAGUE**2 * errors * spread


@scalar
def _store(waiting: Array, at: int, path: Path) -> None:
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
    origin, slope, blur = _linearise(quadratics, row, cell, path.fit)
    centre, period = origin + dot(slope, mean), reports.periods[row]
    spread, noise = abs(dot(slope, affine(ZERO, covar, slope))), 1 + quadratics[row, cell, ERROR]
    radius = SURFACE_RADIUS if covar[0][0] + covar[1][1] + covar[2][2] > 1.5 else RADIUS
    width = radius * np.sqrt(spread) + REACH * np.sqrt(noise + abs(blur))
    least = floor * np.sqrt(2 * np.pi * (spread + noise)) / (weight * path.density)
    start, stop = reports.starts[report], reports.starts[report + 1]
    if not period:
        start += first_not_below(reports.values[0, start:stop], centre - width)
    m = start - 1
    for m in range(start, stop):
        gap = _gap(reports.values[0, m], centre, period)
        if gap > width and not period:
            break
        if abs(gap) > width or reports.weights[m] < least:
            continue
        fit, distance, variances, blur = _condition(
            quadratics, cell, reports, report, m, path.fit, path.fit)
        if _is_home(fit):
            own = Path(fit, weight * reports.weights[m],
                       path.density * np.exp(-distance / 2) / np.sqrt(variances),
                       path.blur + blur, path.hits + 1, report, m)
            if own.weight * own.density > floor:
                _store(waiting, left, own)
                left, best = left + 1, max(best, own.weight * own.density)
    return left, best, 1 + m - start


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
def _search(quadratics: Array, cell: int, reports: Reports, rate: float, floor: float,
            found: Found, waiting: Array, hits: Array, most: int) -> int:
    """Follow one cell's paths, depth first. Returns the work done, which stops at `most`."""
    num_reports, left, count = len(reports.misses), 1, 0
    _store(waiting, 0, Path((ZERO, IDENTITY), 1.0, 1.0, 0.0, 0, -1, -1))
    while left and count < most:
        left, count = left - 1, count + 1
        path = _load(waiting, left)
        if path.hits:
            hits[path.hits - 1, 0], hits[path.hits - 1, 1] = path.report, path.detection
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
            if not _is_vague(quadratics, cell, reports, report):
                left, best, tried = _branch(quadratics, cell, reports, report, path,
                                            weight * audible, floor, waiting, left)
                count += tried
                miss = 1 - audible + audible * reports.misses[report]
                weight *= 0.0 if path.hits and rate * best > max(CLEAR, odds) else miss
                audible *= reports.misses[report] / miss
            report += 1
    return count


@compiled_sums
def follow(quadratics: Array, reports: Reports, rate: float, floor: float, found: Found) -> bool:
    """Search from each cell of `quadratics` (Z, K, 11), which has `rate` births, into `found`.

    Returns False if there were too many paths to finish.
    """
    num_reports, room = len(reports.misses), MOST_WORK
    # A path waits only for those of later reports, so this is enough.
    waiting = np.empty((num_reports * len(reports.weights) + 1, 15))
    hits = np.empty((num_reports, 2), np.int64)
    for cell in range(quadratics.shape[1]):
        room -= _search(quadratics, cell, reports, rate, floor, found, waiting, hits, room)
    return room > 0
