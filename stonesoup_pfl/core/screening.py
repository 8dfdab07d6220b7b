"""The screen's search: follow every new object that a scan's detections could be, cheaply.

The birth density is cut into *cells*. In each, the whitened position u is standard normal, and
each row of each sensor's function is nearly a quadratic in u: see `quadratics`. A *hypothesis* is
a cell, with a detection or a miss in each report so far. For one with the detections z,

    weight  = prod over its misses of (1 - p_d) * prod over z of p_d free(z) / clutter(z)
    density = integral of N(u; 0, I) prod over z of f(z | u) du
    ratio   = weight * density
    odds    = ratio * the mean number of births in the cell

where free(z) is the chance that no known object made z. The *ratio* is the likelihood ratio
against clutter. In clutter, the ratios of a cell's hypotheses add up to 1 on average. So few stay
above a *floor*, and the search drops each one as soon as it falls to that floor.

A hypothesis belongs to its first detection, as a potential object does. An object that the first
few reports miss falls under the floor too, so the search starts again at later reports.
"""
from typing import NamedTuple

import numpy as np

from .expansion import whiten
from .gating import gate, window
from .jit import Array, Index, compiled, compiled_sums, inner, scalar
from .linalg import add_to, cholesky, gram, identities, multiply
from .loops import log_free
from .quadratics import ERROR, Conditioned, Gaussian, condition, linearise
from .vectors import IDENTITY, ZERO, affine, dot

#: A hypothesis whose mean is beyond this radius in u is left to another cell. The cell's corners
#: are at 1.6.
POINT_RADIUS = 1.8
#: The same, while it is still a line or a surface. Those that meet the cell nearly always come
#: nearer than its corners.
SURFACE_RADIUS = 1.4
#: Each direction that no detection has fixed adds about 1 to the total variance of u.
MAX_POINT_VARIANCE = 0.5
MIN_SURFACE_VARIANCE = 1.5

#: The gate's half width, in standard deviations of the noise and the linearisation error.
GATE_STDS = 3.5
#: The same for a known object, in standard deviations of its innovation.
KNOWN_GATE_STDS = 4.5
#: A detection that known objects leave free with no more than this chance is not tried.
MIN_PROB_FREE = 0.02
#: Above this many noise variances, a hypothesis is linearised again where it has got to.
MAX_LINEARISATION_ERROR = 2.0

#: A report is *poorly fitted* in a cell if the quadratics' error inflates its noise by more than
#: this factor. Such reports make most of the hypotheses, so a cell ignores the weak ones.
MAX_NOISE_INFLATION = 4.0
#: A cell ignores a poorly fitted report whose peak ratio there is under this.
MIN_PEAK_RATIO = 3.0
#: A report is *strong* in a cell if its peak ratio reaches this.
STRONG_PEAK_RATIO = 16.0
#: Where the strong reports are expected to add more than this to a real object's log ratio, they
#: are enough, and a cell ignores all other poorly fitted ones.
SUFFICIENT_LOG_RATIO = 22.0

#: A miss is not tried beside a detection that raises a hypothesis's odds to more than this.
ODDS_TO_SKIP_MISS = 1e-2
#: Above these odds a hypothesis need go no further, and nor need any other of its first detection.
ODDS_TO_STOP = 1e4
#: A later start gets this share of the births. It stands for those that the earlier one loses.
LATER_START_SHARE = 0.02
#: Reports from one start to the next. Closer starts lose fewer objects, and cost more work.
MIN_START_SPACING = 6
#: The step between the cells that are searched in one pass: a prime, so that they lie all over.
CELL_STRIDE = 17

#: In `Reports.prob_audible`, for a report of the same group of sensors as the one before.
SAME_GROUP = -1.0


class Reports(NamedTuple):
    """R reports, with M detections and Z measured rows in all, over K cells."""

    starts: Array  # (R + 1): where each one's detections start
    row_starts: Array  # (R + 1): where each one's rows start
    table_rows: Array  # (Z): where each row is in the table of quadratics
    values: Array  # (z, M), whitened. Each report's are sorted by their first row
    weights: Array  # (M): p_d free(z) / clutter(z)
    max_weights: Array  # (R): the highest of each one's weights, if all its detections were free
    periods: Array  # (Z): of an angle, whitened, or else 0
    prob_miss: Array  # (R, K or 1): of an audible object in each cell
    prob_audible: Array  # (R): of a new object, to each one's group of sensors, or `SAME_GROUP`


class Findings(NamedTuple):
    """What the search finds of the hypotheses that belong to each detection."""

    odds: Array  # (M, R): the sum of their odds, after each report
    best_odds: Array  # (M): the highest odds of any, after the last report
    best_detections: Array  # (M, R): that hypothesis's detection in each report, or -1


class Hypothesis(NamedTuple):
    """A hypothesis as its latest detection left it."""

    gaussian: Gaussian
    weight: float
    density: float
    linearisation_error: float  # as in `Conditioned`
    num_detections: int
    report: int  # of its latest detection
    detection: int


#: A `Hypothesis` on the stack of those that are still to be followed.
STACK_ENTRY = np.dtype([
    ('x', float), ('y', float), ('z', float),
    ('xx', float), ('xy', float), ('xz', float), ('yy', float), ('yz', float), ('zz', float),
    ('weight', float), ('density', float), ('linearisation_error', float),
    ('num_detections', np.int64), ('report', np.int64), ('detection', np.int64)], align=True)

# The columns of a *trail*, which has a row for each detection of the hypothesis that is being
# followed. The search is depth first, so its ancestors have written all the rows but the last.
REPORT = 0
DETECTION = 1


@inner
def _submatrix(matrix: Array, first_row: Index, num_rows: int, first_column: Index,
               num_columns: int) -> Array:
    result = np.empty((num_rows, num_columns))
    for i in range(num_rows):
        for j in range(num_columns):
            result[i, j] = matrix[first_row + i, first_column + j]
    return result


@compiled
def prepare_reports(reports: Reports, whitener: Array, periodic: Array, log_scales: Array,
                    prob_in_view: Array, log_clutter: Array, predicted: Array, jacobians: Array,
                    factors: Array, log_odds: Array) -> Array:
    """Whiten the values in place, and fill in the weights and periods. Returns log free(z), (M).

    Each report has the chance `prob_in_view` of detecting an object that it can see. The J known
    objects have Cholesky `factors` (d, d, J), and `log_odds` (R, J) of being detected. At their
    means, the sensors' functions have the values `predicted` (Z, 1, J) and these `jacobians`.
    """
    log_prob_free = np.empty(len(log_clutter))
    num_known = log_odds.shape[1]
    slopes = whiten(multiply(jacobians, factors), whitener)
    zero = np.int64(0)
    for report in range(len(log_scales)):
        first_row, end_row = reports.row_starts[report], reports.row_starts[report + 1]
        num_rows = end_row - first_row
        start = reports.starts[report]
        count = reports.starts[report + 1] - start
        values = _submatrix(reports.values, zero, num_rows, start, count)
        report_whitener = _submatrix(whitener, first_row, num_rows, zero, num_rows)

        innovation_covars = gram(slopes[first_row:end_row])
        add_to(innovation_covars, identities(num_rows, num_known), 1.0)
        threshold = np.full(1, float(KNOWN_GATE_STDS**2 + num_rows))
        # The gate's log priors are not used, so it does not matter what it is given for them.
        objects, detections, log_ratios, _ = gate(
            values, predicted[first_row:end_row], np.zeros((num_rows, 1, num_known)),
            cholesky(innovation_covars), report_whitener, periodic[first_row:end_row], threshold,
            log_scales[report], log_odds[report], 1.0, log_clutter)
        for e in range(len(objects)):
            log_ratios[e] += log_odds[report, objects[e]] - log_clutter[start + detections[e]]
        report_log_free = log_free(objects, detections, log_ratios, count)

        for m in range(count):
            weight = prob_in_view[report] * np.exp(log_scales[report] - log_clutter[start + m])
            log_prob_free[start + m] = report_log_free[m]
            prob_free = np.exp(report_log_free[m])
            reports.weights[start + m] = weight * prob_free if prob_free > MIN_PROB_FREE else 0.0
            reports.max_weights[report] = max(reports.max_weights[report], weight)

        whitened = whiten(values.reshape((num_rows, 1, count)), report_whitener)
        for row in range(num_rows):
            is_angle = periodic[first_row + row]
            reports.periods[first_row + row] = (
                2 * np.pi * report_whitener[row, row] if is_angle else 0.0)
            for m in range(count):
                reports.values[row, start + m] = whitened[row, 0, m]
    return log_prob_free


@scalar
def _total_variance(gaussian: Gaussian) -> float:
    _, covar = gaussian
    return covar[0][0] + covar[1][1] + covar[2][2]


@scalar
def _is_in_cell(gaussian: Gaussian) -> bool:
    mean, _ = gaussian
    radius = POINT_RADIUS if _total_variance(gaussian) < MAX_POINT_VARIANCE else SURFACE_RADIUS
    return dot(mean, mean) < radius**2


@scalar
def _condition_rows(quadratics: Array, cell: int, reports: Reports, report: int, first_row: Index,
                    detection: int, over: Gaussian, conditioned: Conditioned) -> Conditioned:
    """Condition on a detection's rows from the `first_row`, each linearised `over` a Gaussian."""
    start = reports.row_starts[report]
    for row in range(start + first_row, reports.row_starts[report + 1]):
        line = linearise(quadratics, reports.table_rows[row], cell, over)
        conditioned = condition(
            line, reports.values[row - start, detection], reports.periods[row], conditioned)
    return conditioned


@scalar
def _density(conditioned: Conditioned) -> float:
    """The density of the values that were conditioned on, or 0 if they lead out of the cell."""
    if not _is_in_cell(conditioned.gaussian):
        return 0.0
    return np.exp(-conditioned.squared_distance / 2) / np.sqrt(conditioned.determinant)


@scalar
def _relinearise(quadratics: Array, cell: int, reports: Reports, trail: Array,
                 hypothesis: Hypothesis) -> Hypothesis:
    """Condition anew on all of a hypothesis's detections, linearised over its present Gaussian."""
    conditioned = Conditioned((ZERO, IDENTITY), 0.0, 1.0, 0.0)
    for i in range(hypothesis.num_detections):
        conditioned = _condition_rows(quadratics, cell, reports, trail[i, REPORT], np.int64(0),
                                      trail[i, DETECTION], hypothesis.gaussian, conditioned)
    return Hypothesis(conditioned.gaussian, hypothesis.weight, _density(conditioned),
                      conditioned.linearisation_error, hypothesis.num_detections,
                      hypothesis.report, hypothesis.detection)


@scalar
def _assess_report(quadratics: Array, cell: int, reports: Reports,
                   report: int) -> tuple[float, bool]:
    """The square of a report's peak ratio in a cell, and whether it is poorly fitted there.

    The *peak ratio* is the most by which one of its detections could multiply a ratio.
    """
    inflation, normaliser = 1.0, 1.0
    for row in range(reports.row_starts[report], reports.row_starts[report + 1]):
        inflation *= 1 + quadratics[reports.table_rows[row], cell, ERROR]
        normaliser *= 2 * np.pi
    squared_peak = reports.max_weights[report]**2 / (inflation * normaliser)
    return squared_peak, inflation > MAX_NOISE_INFLATION


@scalar
def _prob_miss(reports: Reports, report: int, cell: int) -> float:
    return reports.prob_miss[report, min(cell, reports.prob_miss.shape[1] - 1)]


@scalar
def _mark_ignored(quadratics: Array, cell: int, reports: Reports, is_ignored: Array) -> None:
    """Set `is_ignored` (R) for the reports that are too poorly fitted in a cell to be of use."""
    may_ignore_any = False
    for report in range(len(is_ignored)):
        is_ignored[report] = False
        squared_peak, is_poor = _assess_report(quadratics, cell, reports, report)
        if is_poor and squared_peak < STRONG_PEAK_RATIO**2:
            may_ignore_any = True
    if not may_ignore_any:
        return
    strong_log_ratio = 0.0
    for report in range(len(is_ignored)):
        squared_peak, _ = _assess_report(quadratics, cell, reports, report)
        if squared_peak >= STRONG_PEAK_RATIO**2:
            strong_log_ratio += (1 - _prob_miss(reports, report, cell)) * np.log(squared_peak) / 2
    min_peak = STRONG_PEAK_RATIO if strong_log_ratio > SUFFICIENT_LOG_RATIO else MIN_PEAK_RATIO
    for report in range(len(is_ignored)):
        squared_peak, is_poor = _assess_report(quadratics, cell, reports, report)
        is_ignored[report] = is_poor and squared_peak < min_peak**2


@compiled_sums
def is_mostly_ignored(quadratics: Array, reports: Reports, report: int) -> bool:
    """Whether most cells would ignore a report, whatever the other reports are."""
    num_cells = quadratics.shape[1]
    num_ignoring = 0
    for cell in range(num_cells):
        squared_peak, is_poor = _assess_report(quadratics, cell, reports, report)
        if is_poor and squared_peak < MIN_PEAK_RATIO**2:
            num_ignoring += 1
    return 2 * num_ignoring > num_cells


@compiled_sums
def typical_first_ratio(quadratics: Array, reports: Reports) -> float:
    """The ratio of one detection at a cell's centre: its geometric mean over reports and cells."""
    log_total, count = 0.0, 0
    for report in range(len(reports.prob_miss)):
        for cell in range(0, quadratics.shape[1], CELL_STRIDE):
            determinant = 1.0
            for row in range(reports.row_starts[report], reports.row_starts[report + 1]):
                line = linearise(quadratics, reports.table_rows[row], cell, (ZERO, IDENTITY))
                variance = line.noise_variance + line.error_variance + dot(line.slope, line.slope)
                determinant *= 2 * np.pi * variance
            log_total += np.log(reports.max_weights[report]**2 / determinant) / 2
            count += 1
    return np.exp(log_total / count)


@scalar
def _store(stack: Array, index: Index, hypothesis: Hypothesis) -> None:
    entry = stack[index]
    mean, covar = hypothesis.gaussian
    entry['x'], entry['y'], entry['z'] = mean
    entry['xx'], entry['xy'], entry['xz'] = covar[0]
    _, entry['yy'], entry['yz'] = covar[1]
    _, _, entry['zz'] = covar[2]
    entry['weight'] = hypothesis.weight
    entry['density'] = hypothesis.density
    entry['linearisation_error'] = hypothesis.linearisation_error
    entry['num_detections'] = hypothesis.num_detections
    entry['report'] = hypothesis.report
    entry['detection'] = hypothesis.detection


@scalar
def _load(stack: Array, index: int) -> Hypothesis:
    entry = stack[index]
    mean = entry['x'], entry['y'], entry['z']
    covar = ((entry['xx'], entry['xy'], entry['xz']),
             (entry['xy'], entry['yy'], entry['yz']),
             (entry['xz'], entry['yz'], entry['zz']))
    return Hypothesis((mean, covar), entry['weight'], entry['density'],
                      entry['linearisation_error'], entry['num_detections'], entry['report'],
                      entry['detection'])


@scalar
def _branch(quadratics: Array, cell: int, reports: Reports, report: int, parent: Hypothesis,
            weight: float, floor: float, stack: Array, height: int) -> tuple[int, float, int]:
    """Stack a child of `parent` for each detection of a report that leaves it above the floor.

    `weight` is the parent's, with its misses since its latest detection. Returns the new height of
    the stack, the highest ratio of a child, and the work: one, and one for each detection tried.
    """
    first_row = reports.row_starts[report]
    mean, covar = parent.gaussian
    line = linearise(quadratics, reports.table_rows[first_row], cell, parent.gaussian)
    period = reports.periods[first_row]

    # Only the first row is gated. A value outside the gate would lead out of the cell.
    variance = abs(dot(line.slope, affine(ZERO, covar, line.slope)))
    is_surface = _total_variance(parent.gaussian) > MIN_SURFACE_VARIANCE
    radius = SURFACE_RADIUS if is_surface else POINT_RADIUS
    half_width = (radius * np.sqrt(variance)
                  + GATE_STDS * np.sqrt(line.noise_variance + abs(line.error_variance)))
    start, stop = reports.starts[report], reports.starts[report + 1]
    first, count = window(
        reports.values[0, start:stop], line.intercept + dot(line.slope, mean), half_width, period)

    best_ratio = 0.0
    for position in range(start + first, start + first + count):
        detection = position if position < stop else position - stop + start  # angles wrap
        partial_ratio = weight * reports.weights[detection] * parent.density
        if partial_ratio**2 < floor**2 * 2 * np.pi * (variance + line.noise_variance):
            continue  # not even a perfect fit would reach the floor
        conditioned = Conditioned(parent.gaussian, 0.0, 1.0, parent.linearisation_error)
        conditioned = condition(line, reports.values[0, detection], period, conditioned)
        conditioned = _condition_rows(quadratics, cell, reports, report, np.int64(1), detection,
                                      parent.gaussian, conditioned)
        density = _density(conditioned)
        ratio = partial_ratio * density
        if ratio > floor:
            _store(stack, height, Hypothesis(
                conditioned.gaussian, weight * reports.weights[detection],
                parent.density * density, conditioned.linearisation_error,
                parent.num_detections + 1, report, detection))
            height += 1
            best_ratio = max(best_ratio, ratio)
    return height, best_ratio, 1 + count


@scalar
def _record(findings: Findings, trail: Array, num_detections: int, report: int,
            odds: float) -> None:
    """Add a hypothesis's odds after a report. After the last, keep it if it is the best so far."""
    first_detection = trail[0, DETECTION]
    num_reports = findings.odds.shape[1]
    findings.odds[first_detection, report] += odds
    if report == num_reports - 1 and odds > findings.best_odds[first_detection]:
        findings.best_odds[first_detection] = odds
        for any_report in range(num_reports):
            findings.best_detections[first_detection, any_report] = -1
        for i in range(num_detections):
            findings.best_detections[first_detection, trail[i, REPORT]] = trail[i, DETECTION]


@scalar
def _search_cell(quadratics: Array, cell: int, reports: Reports, start: Index, rate: float,
                 floor: float, findings: Findings, stack: Array, trail: Array, is_ignored: Array,
                 max_work: Index) -> int:
    """Follow a cell's hypotheses from the report `start` on, depth first. Returns the work."""
    num_reports = len(reports.prob_miss)
    _store(stack, np.int64(0), Hypothesis((ZERO, IDENTITY), 1.0, 1.0, 0.0, 0, start - 1, -1))
    height, work = 1, 0
    while height and work < max_work:
        height -= 1
        work += 1
        hypothesis = _load(stack, height)
        num_detections = hypothesis.num_detections
        if num_detections:
            trail[num_detections - 1, REPORT] = hypothesis.report
            trail[num_detections - 1, DETECTION] = hypothesis.detection
            if findings.best_odds[trail[0, DETECTION]] > ODDS_TO_STOP:
                continue
        if num_detections > 1 and hypothesis.linearisation_error > MAX_LINEARISATION_ERROR:
            hypothesis = _relinearise(quadratics, cell, reports, trail, hypothesis)

        # At each later report, stack its children, and go on with a miss.
        weight = hypothesis.weight
        audibility = 1.0  # to the group of its latest detection
        report = hypothesis.report + 1
        while weight * hypothesis.density > floor:
            odds = rate * weight * hypothesis.density
            if num_detections:
                if odds > ODDS_TO_STOP:
                    report = num_reports
                _record(findings, trail, num_detections, report - 1, odds)
            if report == num_reports:
                break
            if reports.prob_audible[report] != SAME_GROUP:
                audibility = reports.prob_audible[report]
            if not is_ignored[report]:
                height, best_ratio, branch_work = _branch(
                    quadratics, cell, reports, report, hypothesis, weight * audibility, floor,
                    stack, height)
                work += branch_work
                if num_detections and rate * best_ratio > max(ODDS_TO_SKIP_MISS, odds):
                    break
                miss_if_audible = _prob_miss(reports, report, cell)
                miss = 1 - audibility + audibility * miss_if_audible
                weight *= miss
                audibility *= miss_if_audible / miss
            report += 1
    return work


@scalar
def _next_start(reports: Reports, cell: int, start: Index, floor: float) -> Index:
    """A report that the search from `start` cannot reach by misses alone, or else the end."""
    report = start
    prob_missed = 1.0
    while report < len(reports.prob_miss) and (
            prob_missed > floor or report < start + MIN_START_SPACING):
        prob_missed *= _prob_miss(reports, report, cell)
        report += 1
    return report


@compiled_sums
def search(quadratics: Array, reports: Reports, rates: Array, floor: float, max_work: int,
           findings: Findings) -> int:
    """Search every cell, and add the results to `findings`. `rates` (K) are the cells' births.

    Returns the work that it has done. If the first cells show that the whole would take more than
    `max_work`, it stops, and returns what it expects the whole to take.
    """
    num_reports = len(reports.prob_miss)
    # A hypothesis waits only for those of later reports, so the stack cannot grow higher.
    stack = np.empty(num_reports * len(reports.weights) + 1, STACK_ENTRY)
    trail = np.empty((num_reports, 2), np.int64)
    is_ignored = np.empty(num_reports, np.bool_)
    work = np.int64(0)
    for first_cell in range(CELL_STRIDE):
        for cell in range(first_cell, len(rates), CELL_STRIDE):
            _mark_ignored(quadratics, cell, reports, is_ignored)
            start = np.int64(0)
            rate = rates[cell]
            while start < num_reports:
                work += _search_cell(quadratics, cell, reports, start, rate, floor, findings,
                                     stack, trail, is_ignored, max_work + 1 - work)
                start = _next_start(reports, cell, start, floor)
                rate = LATER_START_SHARE * rates[cell]
        expected_work = work * CELL_STRIDE // (first_cell + 1)
        if expected_work > max_work:
            return int(expected_work)
    return int(work)
