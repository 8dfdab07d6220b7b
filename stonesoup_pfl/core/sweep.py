"""One pass through time that revises many trajectories' associations, at fixed linearisations.

A *look* is the part of a report that has one time and one model. Each trajectory has a *lane*: its
linearised models along a path that runs on past both its ends. A backward pass gives the
likelihood of each lane's later detections. The forward pass then makes two moves:

Reassign  At each look, share out its detections anew. Each trajectory is predicted from all its
          other detections, earlier and later. This also extends and trims it, at both ends.
Exchange  After each scan, share out the futures among the pasts. Either may be left alone, so this
          also splits and joins.

Both are assignments whose gains are exact changes of the linearised score. At a temperature of
zero each takes the best choice, and at one it draws a choice by its probability.
"""
from typing import NamedTuple

import numpy as np

from .association import log_add
from .expansion import wrap
from .gaussians import (
    add_detection,
    condition,
    copy_matrix,
    copy_vector,
    dot,
    log_determinant,
    predict,
    retrodict,
    row_products,
    squared_distance,
    times,
    update,
    upper_factor,
)
from .jit import Array, compiled, in_place, inner
from .smoothing import Steps

EXCHANGE_REACH = 7.0  # standard deviations on any axis, between a past and a future that are tried
HOPELESS = -30.0  # a gain that no draw would take


class Looks(NamedTuple):
    """L looks in order of node, with their D detections."""

    nodes: Array
    scans: Array
    reports: Array
    starts: Array  # (L + 1): of their detections
    ends_scan: Array  # (L): whether every look of its scan comes before every look of a later one
    whiteners: Array  # (L, z, z)
    periodic: Array  # (L, z)
    #: (L, 2), for the two Gaussians of its noise: one over the variance, and the log of the share
    #: times the peak density.
    weights: Array
    log_peaks: Array
    values: Array  # (D, z)
    log_clutter: Array  # (D)


class Lanes(NamedTuple):
    """T lanes. Each has a row for each of its nodes, scans, reports and looks."""

    first_looks: Array  # (T)
    stop_looks: Array
    #: (T): add a node, scan, report or look to these for a lane's row of it.
    node_rows: Array
    scan_rows: Array
    report_rows: Array
    look_rows: Array
    paths: Array  # by node
    birth_means: Array  # by node: the birth density's mean, as an offset from the path
    starts: Array  # by scan: these three are as in `lives.Life`
    ends: Array
    totals: Array
    log_gains: Array  # by look, and minus infinity if the look is outside the lane's scans
    predicted: Array  # by look: the measurement at the path
    slopes: Array
    pulls: Array
    held: Array  # by look: the detection, or -1
    noises: Array  # by look: which Gaussian that has
    held_looks: Array  # by report: the look of its detection, or -1


class Pasts(NamedTuple):
    """For each lane: the trajectory that runs along it, up to the present node."""

    owners: Array  # numbers the trajectories
    started: Array  # whether it has a detection yet, or a prior
    nodes: Array
    means: Array
    covars: Array
    log_weights: Array  # with the lane's `starts`, and without its `ends`
    alone: Array  # its score if it takes no more detections


class _Futures(NamedTuple):
    """For each row of a look: the likelihood of the lane's detections in later looks."""

    exists: Array
    precisions: Array
    informations: Array
    constants: Array  # with the lane's `ends`
    firsts: Array  # the look of the first of those detections


@in_place
def whitened_residual(looks: Looks, look: int, detection: int, predicted: Array,
                      result: Array) -> None:
    for row in range(len(result)):
        result[row] = looks.values[detection, row] - predicted[row]
        if looks.periodic[look, row]:
            result[row] = wrap(result[row])
    for row in range(len(result) - 1, -1, -1):
        result[row] = dot(looks.whiteners[look, row], result)


@inner
def _add_held(looks: Looks, look: int, lanes: Lanes, row: int, precision: Array,
              information: Array) -> float:
    """Multiply a likelihood by that of a row's detection. Returns what its constant gains."""
    detection, noise = lanes.held[row], lanes.noises[row]
    residual = np.empty(looks.values.shape[1])
    whitened_residual(looks, look, detection, lanes.predicted[row], residual)
    return (add_detection(precision, information, lanes.slopes[row], residual,
                          looks.weights[look, noise], lanes.pulls[row])
            + lanes.log_gains[row] + looks.log_peaks[look, noise] - looks.log_clutter[detection])


@inner
def _futures(looks: Looks, lanes: Lanes, steps: Steps) -> _Futures:
    count, size = lanes.pulls.shape
    futures = _Futures(np.zeros(count, np.bool_), np.empty((count, size, size)),
                       np.empty((count, size)), np.zeros(count), np.zeros(count, np.int64))
    for lane in range(len(lanes.first_looks)):
        precision, information = np.zeros((size, size)), np.zeros(size)
        exists, constant, first, node = False, 0.0, 0, 0
        for look in range(lanes.stop_looks[lane] - 1, lanes.first_looks[lane] - 1, -1):
            while exists and node > looks.nodes[look]:
                at = lanes.node_rows[lane] + node
                precision, information, gain = retrodict(
                    precision, information, steps.matrices[at], steps.drifts[at], steps.noises[at])
                constant, node = constant + gain, node - 1
            row, node = lanes.look_rows[lane] + look, looks.nodes[look]
            futures.exists[row], futures.firsts[row] = exists, first
            futures.constants[row] = constant
            copy_matrix(futures.precisions[row], precision)
            copy_vector(futures.informations[row], information)
            if lanes.held[row] < 0:
                continue
            if not exists:
                exists, constant = True, lanes.ends[lanes.scan_rows[lane] + looks.scans[look]]
            constant += _add_held(looks, look, lanes, row, precision, information)
            first = look
    return futures


@inner
def _future_alone(looks: Looks, look: int, lanes: Lanes, lane: int, futures: _Futures,
                  birth_covar: Array) -> float:
    """The score of a lane's detections after a look, as a trajectory of their own."""
    first = futures.firsts[lanes.look_rows[lane] + look]
    row, scan = lanes.look_rows[lane] + first, lanes.scan_rows[lane] + looks.scans[first]
    precision, information = futures.precisions[row].copy(), futures.informations[row].copy()
    constant = futures.constants[row] if futures.exists[row] else lanes.ends[scan]
    constant += _add_held(looks, first, lanes, row, precision, information)
    return lanes.starts[scan] + constant + condition(
        lanes.birth_means[lanes.node_rows[lane] + looks.nodes[first]], birth_covar, precision,
        information)[2]


@inner
def _advance(pasts: Pasts, lane: int, node: int, lanes: Lanes, steps: Steps) -> None:
    while pasts.started[lane] and pasts.nodes[lane] < node:
        pasts.nodes[lane] += 1
        at = lanes.node_rows[lane] + pasts.nodes[lane]
        mean, covar = predict(pasts.means[lane], pasts.covars[lane], steps.matrices[at],
                              steps.drifts[at], steps.noises[at])
        copy_vector(pasts.means[lane], mean)
        copy_matrix(pasts.covars[lane], covar)


@inner
def _draw(gains: Array, temperature: float, uniform: float) -> int:
    best = 0
    for option in range(len(gains)):
        if gains[option] > gains[best]:
            best = option
    if temperature == 0:
        return best
    chances, total = np.zeros(len(gains)), 0.0
    for option in range(len(gains)):
        if gains[option] - gains[best] > HOPELESS * temperature:
            chances[option] = np.exp((gains[option] - gains[best]) / temperature)
            total += chances[option]
    rest = uniform * total
    for option in range(len(gains)):
        rest -= chances[option]
        if rest < 0:
            return option
    return best


@in_place
def _fallback(gains: Array, holders: Array) -> int:
    """A row's best column among those that are free, or -1 if none gains."""
    best, most = -1, 0.0
    for column in range(len(gains)):
        if holders[column] < 0 and gains[column] > most:
            best, most = column, gains[column]
    return best


@inner
def _assign(gains: Array, columns: Array, temperature: float, uniforms: Array) -> None:
    """Revise each row's column, or -1, in turn. A row that loses it takes its best free one."""
    count = gains.shape[1]
    holders, options = np.full(count, -1), np.empty(count + 1)
    for row in range(len(gains)):
        if columns[row] >= 0:
            holders[columns[row]] = row
    for row in range(len(gains)):
        if columns[row] >= 0:
            holders[columns[row]] = -1
        options[count] = 0.0
        for column in range(count):
            options[column], other = gains[row, column], holders[column]
            if other >= 0 and options[column] > -np.inf:
                instead = _fallback(gains[other], holders)
                options[column] -= gains[other, column]
                if instead >= 0:
                    options[column] += gains[other, instead]
        chosen = _draw(options, temperature, uniforms[row])
        columns[row] = chosen if chosen < count else -1
        if chosen < count:
            other = holders[chosen]
            if other >= 0:
                columns[other] = _fallback(gains[other], holders)
                if columns[other] >= 0:
                    holders[columns[other]] = other
            holders[chosen] = row


@inner
def _detection_gains(looks: Looks, look: int, lanes: Lanes, lane: int, mean: Array, covar: Array,
                     log_weight: float, gains: Array) -> None:
    """For each detection, and each Gaussian of its noise: the log evidence."""
    row, start = lanes.look_rows[lane] + look, looks.starts[look]
    slopes, pull = lanes.slopes[row], lanes.pulls[row]
    shift, cross = times(covar, pull), row_products(slopes, covar)
    log_weight += lanes.log_gains[row] + dot(pull, mean) + dot(pull, shift) / 2
    expected, residual = times(slopes, mean), np.empty(len(slopes))
    for noise in range(looks.weights.shape[1]):
        if looks.log_peaks[look, noise] == -np.inf:
            continue
        spread, weight = row_products(cross, slopes), looks.weights[look, noise]
        for i in range(len(spread)):
            spread[i, i] += 1 / weight
        upper = upper_factor(spread)
        peak = (log_weight + looks.log_peaks[look, noise] - log_determinant(upper)
                - len(spread) * np.log(weight) / 2)
        for number in range(len(gains)):
            whitened_residual(looks, look, start + number, lanes.predicted[row], residual)
            for i in range(len(residual)):
                residual[i] -= expected[i] + dot(slopes[i], shift)
            gains[number, noise] = (peak - squared_distance(upper, residual) / 2
                                    - looks.log_clutter[start + number])


@inner
def _reassign(looks: Looks, look: int, lanes: Lanes, active: Array, pasts: Pasts,
              futures: _Futures, birth_covar: Array, available: Array, temperature: float,
              uniforms: Array) -> None:
    start, node, report = looks.starts[look], looks.nodes[look], looks.reports[look]
    shape = len(active), looks.starts[look + 1] - start
    gains, by_noise = np.full(shape, -np.inf), np.full((*shape, 2), -np.inf)
    columns = np.full(len(active), -1)
    for place, lane in enumerate(active):
        row, scan = lanes.look_rows[lane] + look, lanes.scan_rows[lane] + looks.scans[look]
        if lanes.log_gains[row] == -np.inf:
            continue
        held_look = lanes.held_looks[lanes.report_rows[lane] + report]
        if held_look >= 0 and held_look != look:
            continue
        if not pasts.started[lane]:  # as it would be if it started here
            pasts.nodes[lane], pasts.log_weights[lane] = node, lanes.starts[scan]
            copy_vector(pasts.means[lane], lanes.birth_means[lanes.node_rows[lane] + node])
            copy_matrix(pasts.covars[lane], birth_covar)
        mean, covar = pasts.means[lane], pasts.covars[lane]
        through = pasts.log_weights[lane] + lanes.ends[scan]
        without = pasts.alone[lane]
        if futures.exists[row]:
            mean, covar, log_integral = condition(
                mean, covar, futures.precisions[row], futures.informations[row])
            through = pasts.log_weights[lane] + log_integral + futures.constants[row]
            if pasts.started[lane]:
                without = through
            else:
                without += _future_alone(looks, look, lanes, lane, futures, birth_covar)
        _detection_gains(looks, look, lanes, lane, mean, covar, through - without, by_noise[place])
        for number in range(shape[1]):
            narrow, wide = by_noise[place, number, 0], by_noise[place, number, 1]
            gains[place, number] = max(narrow, wide) if temperature == 0 else log_add(narrow, wide)
            if not available[start + number] or not gains[place, number] > HOPELESS:
                gains[place, number] = -np.inf
            elif start + number == lanes.held[row]:
                columns[place] = number
    _assign(gains, columns, temperature, uniforms)

    residual = np.empty(looks.values.shape[1])
    for place, lane in enumerate(active):
        row, number = lanes.look_rows[lane] + look, columns[place]
        if number < 0:
            if lanes.held[row] >= 0:
                lanes.held[row], lanes.held_looks[lanes.report_rows[lane] + report] = -1, -1
            continue
        noise = _draw(by_noise[place, number], temperature, uniforms[len(active) + place])
        lanes.held[row], lanes.noises[row] = start + number, noise
        lanes.held_looks[lanes.report_rows[lane] + report] = look
        whitened_residual(looks, look, start + number, lanes.predicted[row], residual)
        pasts.log_weights[lane] += update(pasts.means[lane], pasts.covars[lane], lanes.slopes[row],
                                          residual, looks.weights[look, noise], lanes.pulls[row])
        pasts.log_weights[lane] += (lanes.log_gains[row] + looks.log_peaks[look, noise]
                                    - looks.log_clutter[start + number])
        pasts.started[lane] = True
        pasts.alone[lane] = pasts.log_weights[lane] + lanes.ends[
            lanes.scan_rows[lane] + looks.scans[look]]


@inner
def _on_lane(mean: Array, lanes: Lanes, source: int, target: int, node: int,
             wraps: Array) -> Array:
    """An offset from one lane's path, as one from another's."""
    moved = mean.copy()
    for axis in range(len(mean)):
        gap = (lanes.paths[lanes.node_rows[source] + node, axis]
               - lanes.paths[lanes.node_rows[target] + node, axis])
        moved[axis] += wrap(gap) if wraps[axis] else gap
    return moved


@in_place
def _are_near(mean: Array, covar: Array, other_mean: Array, other_covar: Array) -> bool:
    for axis in range(len(mean)):
        gap = mean[axis] - other_mean[axis]
        if gap * gap > EXCHANGE_REACH**2 * (covar[axis, axis] + other_covar[axis, axis]):
            return False
    return True


@inner
def _exchange(looks: Looks, look: int, lanes: Lanes, active: Array, pasts: Pasts,
              futures: _Futures, birth_covar: Array, wraps: Array, temperature: float,
              uniforms: Array, next_owner: int) -> int:
    """Returns the next number for a new trajectory."""
    node, count = looks.nodes[look], len(active)
    # A piece that scores below zero will be dropped. A draw must not count on that, since no draw
    # would bring it back, and the samples' tracks would wear away.
    least = 0.0 if temperature == 0 else -np.inf
    gains, columns, totals = np.full((count, count), -np.inf), np.full(count, -1), np.empty(count)
    for place, lane in enumerate(active):
        totals[place] = lanes.totals[lanes.scan_rows[lane] + looks.scans[look]]
    for column, target in enumerate(active):
        row = lanes.look_rows[target] + look
        if not futures.exists[row]:
            continue
        precision, information = futures.precisions[row], futures.informations[row]
        centre, spread, _ = condition(lanes.birth_means[lanes.node_rows[target] + node],
                                      birth_covar, precision, information)
        alone = _future_alone(looks, look, lanes, target, futures, birth_covar)
        for place, source in enumerate(active):
            if not pasts.started[source]:
                continue
            mean = _on_lane(pasts.means[source], lanes, source, target, node, wraps)
            if source == target:
                columns[place] = column
            elif not _are_near(mean, pasts.covars[source], centre, spread):
                continue
            gains[place, column] = (
                pasts.log_weights[source] + totals[place] - totals[column] + futures.constants[row]
                + condition(mean, pasts.covars[source], precision, information)[2]
                - max(pasts.alone[source], least) - max(alone, least))
    _assign(gains, columns, temperature, uniforms)

    old = Pasts(pasts.owners.copy(), pasts.started.copy(), pasts.nodes, pasts.means.copy(),
                pasts.covars.copy(), pasts.log_weights.copy(), pasts.alone.copy())
    for place, lane in enumerate(active):
        has_future = futures.exists[lanes.look_rows[lane] + look]
        if pasts.started[lane] and columns[place] != place and (has_future or columns[place] >= 0):
            pasts.owners[lane], pasts.started[lane], pasts.alone[lane] = next_owner, False, 0.0
            next_owner += 1
    for place, source in enumerate(active):
        column = columns[place]
        if column >= 0 and column != place:
            target = active[column]
            pasts.owners[target], pasts.started[target] = old.owners[source], True
            pasts.nodes[target], pasts.alone[target] = node, old.alone[source]
            pasts.log_weights[target] = old.log_weights[source] + totals[place] - totals[column]
            copy_vector(pasts.means[target],
                        _on_lane(old.means[source], lanes, source, target, node, wraps))
            copy_matrix(pasts.covars[target], old.covars[source])
    return next_owner


@compiled
def sweep(looks: Looks, lanes: Lanes, steps: Steps, pasts: Pasts, birth_covar: Array, wraps: Array,
          available: Array, temperature: float, uniforms: Array) -> Array:
    """Revise what the lanes hold, in place. Returns the owner of each row of a look.

    Only `available` detections (D) may be taken. `uniforms` has three draws for each row of a
    look.
    """
    futures = _futures(looks, lanes, steps)
    num_lanes = len(lanes.first_looks)
    owners, next_owner, used = np.empty(len(lanes.held), np.int64), num_lanes, 0
    members = np.empty(num_lanes, np.int64)
    for look in range(len(looks.nodes)):
        count = 0
        for lane in range(num_lanes):
            if lanes.first_looks[lane] <= look < lanes.stop_looks[lane]:
                members[count], count = lane, count + 1
                owners[lanes.look_rows[lane] + look] = pasts.owners[lane]
                if pasts.nodes[lane] < looks.nodes[look]:
                    _advance(pasts, lane, looks.nodes[look], lanes, steps)
        if count == 0:
            continue
        _reassign(looks, look, lanes, members[:count], pasts, futures, birth_covar, available,
                  temperature, uniforms[used:used + 2 * count])
        used += 2 * count
        if looks.ends_scan[look]:
            next_owner = _exchange(
                looks, look, lanes, members[:count], pasts, futures, birth_covar, wraps,
                temperature, uniforms[used:used + count], next_owner)
            used += count
    return owners
