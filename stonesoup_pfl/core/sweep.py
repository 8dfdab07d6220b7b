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
    factorise,
    log_determinant,
    log_integral,
    predict,
    retrodict,
    row_products,
    squared_distance,
    times,
    update,
    workspace,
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


class _Scratch(NamedTuple):
    """Room to work in, since making small arrays would cost more than the arithmetic."""

    work: Array  # a `workspace`
    mean: Array
    covar: Array
    precision: Array
    information: Array
    residual: Array  # (z)
    expected: Array  # (z)
    cross: Array  # (z, n)
    upper: Array  # (z, z)


@in_place
def whitened_residual(looks: Looks, look: int, detection: int, predicted: Array,
                      result: Array) -> None:
    for row in range(len(result)):
        result[row] = looks.values[detection, row] - predicted[row]
        if looks.periodic[look, row]:
            result[row] = wrap(result[row])
    for row in range(len(result) - 1, -1, -1):
        result[row] = dot(looks.whiteners[look, row], result)


@in_place
def _add_held(looks: Looks, look: int, lanes: Lanes, row: int, scratch: _Scratch) -> float:
    """Multiply the scratch's likelihood by a row's detection. Returns what its constant gains."""
    detection, noise = lanes.held[row], lanes.noises[row]
    whitened_residual(looks, look, detection, lanes.predicted[row], scratch.residual)
    return (add_detection(scratch.precision, scratch.information, lanes.slopes[row],
                          scratch.residual, looks.weights[look, noise], lanes.pulls[row])
            + lanes.log_gains[row] + looks.log_peaks[look, noise] - looks.log_clutter[detection])


@in_place
def _fill_futures(looks: Looks, lanes: Lanes, lane: int, steps: Steps, futures: _Futures,
                  scratch: _Scratch) -> None:
    """Those of one lane. They start as zeros."""
    precision, information = scratch.precision, scratch.information
    exists, constant, first, node = False, 0.0, 0, 0
    for look in range(lanes.stop_looks[lane] - 1, lanes.first_looks[lane] - 1, -1):
        row = lanes.look_rows[lane] + look
        if exists:
            for later in range(node, looks.nodes[look], -1):
                at = lanes.node_rows[lane] + later
                constant += retrodict(precision, information, steps.matrices[at], steps.drifts[at],
                                      steps.noises[at], scratch.work)
            futures.exists[row], futures.firsts[row] = True, first
            futures.constants[row] = constant
            copy_matrix(futures.precisions[row], precision)
            copy_vector(futures.informations[row], information)
        node = looks.nodes[look]
        if lanes.held[row] < 0:
            continue
        if not exists:
            exists, constant = True, lanes.ends[lanes.scan_rows[lane] + looks.scans[look]]
            copy_matrix(precision, futures.precisions[row])
            copy_vector(information, futures.informations[row])
        constant += _add_held(looks, look, lanes, row, scratch)
        first = look


@in_place
def _future_alone(looks: Looks, look: int, lanes: Lanes, lane: int, futures: _Futures,
                  birth_covar: Array, scratch: _Scratch) -> float:
    """The score of a lane's detections after a look, as a trajectory of their own."""
    first = futures.firsts[lanes.look_rows[lane] + look]
    row, scan = lanes.look_rows[lane] + first, lanes.scan_rows[lane] + looks.scans[first]
    copy_matrix(scratch.precision, futures.precisions[row])
    copy_vector(scratch.information, futures.informations[row])
    constant = futures.constants[row] if futures.exists[row] else lanes.ends[scan]
    constant += _add_held(looks, first, lanes, row, scratch)
    return lanes.starts[scan] + constant + log_integral(
        lanes.birth_means[lanes.node_rows[lane] + looks.nodes[first]], birth_covar,
        scratch.precision, scratch.information, scratch.work)


@in_place
def _advance(looks: Looks, look: int, lanes: Lanes, steps: Steps, pasts: Pasts, active: Array,
             owners: Array, work: Array) -> int:
    """Bring the pasts to a look, and note their owners. It lists and counts the `active` lanes."""
    count = 0
    for lane in range(len(active)):
        if not lanes.first_looks[lane] <= look < lanes.stop_looks[lane]:
            continue
        active[count], count = lane, count + 1
        owners[lanes.look_rows[lane] + look] = pasts.owners[lane]
        while pasts.started[lane] and pasts.nodes[lane] < looks.nodes[look]:
            pasts.nodes[lane] += 1
            at = lanes.node_rows[lane] + pasts.nodes[lane]
            predict(pasts.means[lane], pasts.covars[lane], steps.matrices[at], steps.drifts[at],
                    steps.noises[at], work)
    return count


@in_place
def _odds(gain: float) -> float:
    return np.exp(gain) if gain > HOPELESS else 0.0


@in_place
def _draw(gains: Array, temperature: float, uniform: float) -> int:
    best = 0
    for option in range(len(gains)):
        if gains[option] > gains[best]:
            best = option
    if temperature == 0:
        return best
    total = 0.0
    for option in range(len(gains)):
        total += _odds((gains[option] - gains[best]) / temperature)
    rest = uniform * total
    for option in range(len(gains)):
        rest -= _odds((gains[option] - gains[best]) / temperature)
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


@in_place
def _detection_gains(looks: Looks, look: int, lanes: Lanes, lane: int, log_weight: float,
                     scratch: _Scratch, gains: Array) -> None:
    """For each detection, and each Gaussian of its noise: its log evidence, given the scratch."""
    row, start = lanes.look_rows[lane] + look, looks.starts[look]
    slopes, pull, residual = lanes.slopes[row], lanes.pulls[row], scratch.residual
    shift, expected, upper = scratch.information, scratch.expected, scratch.upper
    times(scratch.covar, pull, shift)
    row_products(slopes, scratch.covar, scratch.cross)
    log_weight += lanes.log_gains[row] + dot(pull, scratch.mean) + dot(pull, shift) / 2
    for i in range(len(expected)):
        expected[i] = dot(slopes[i], scratch.mean) + dot(slopes[i], shift)
    for noise in range(looks.weights.shape[1]):
        if looks.log_peaks[look, noise] == -np.inf:
            continue
        weight = looks.weights[look, noise]
        row_products(scratch.cross, slopes, upper)
        for i in range(len(upper)):
            upper[i, i] += 1 / weight
        factorise(upper)
        peak = (log_weight + looks.log_peaks[look, noise] - log_determinant(upper)
                - len(upper) * np.log(weight) / 2)
        for number in range(len(gains)):
            whitened_residual(looks, look, start + number, lanes.predicted[row], residual)
            for i in range(len(residual)):
                residual[i] -= expected[i]
            gains[number, noise] = (peak - squared_distance(upper, residual) / 2
                                    - looks.log_clutter[start + number])


@in_place
def _weigh_detections(looks: Looks, look: int, lanes: Lanes, active: Array, pasts: Pasts,
                      futures: _Futures, birth_covar: Array, scratch: _Scratch,
                      by_noise: Array) -> None:
    """Fill in the gain of each lane that may take one of a look's detections, by each of those."""
    node, report = looks.nodes[look], looks.reports[look]
    for place in range(len(active)):
        lane = active[place]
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
        copy_vector(scratch.mean, pasts.means[lane])
        copy_matrix(scratch.covar, pasts.covars[lane])
        through = pasts.log_weights[lane] + lanes.ends[scan]
        without = pasts.alone[lane]
        if futures.exists[row]:
            through = pasts.log_weights[lane] + futures.constants[row] + condition(
                scratch.mean, scratch.covar, futures.precisions[row], futures.informations[row],
                scratch.work)
            if pasts.started[lane]:
                without = through
            else:
                without += _future_alone(looks, look, lanes, lane, futures, birth_covar, scratch)
        _detection_gains(looks, look, lanes, lane, through - without, scratch, by_noise[place])


@in_place
def _take(looks: Looks, look: int, lanes: Lanes, lane: int, detection: int, noise: int,
          pasts: Pasts, scratch: _Scratch) -> None:
    row = lanes.look_rows[lane] + look
    lanes.held[row], lanes.noises[row] = detection, noise
    lanes.held_looks[lanes.report_rows[lane] + looks.reports[look]] = look
    whitened_residual(looks, look, detection, lanes.predicted[row], scratch.residual)
    pasts.log_weights[lane] += update(
        pasts.means[lane], pasts.covars[lane], lanes.slopes[row], scratch.residual,
        looks.weights[look, noise], lanes.pulls[row], scratch.work)
    pasts.log_weights[lane] += (lanes.log_gains[row] + looks.log_peaks[look, noise]
                                - looks.log_clutter[detection])
    pasts.started[lane] = True
    pasts.alone[lane] = pasts.log_weights[lane] + lanes.ends[
        lanes.scan_rows[lane] + looks.scans[look]]


@inner
def _reassign(looks: Looks, look: int, lanes: Lanes, active: Array, pasts: Pasts,
              futures: _Futures, birth_covar: Array, available: Array, temperature: float,
              uniforms: Array, scratch: _Scratch) -> None:
    start = looks.starts[look]
    shape = len(active), looks.starts[look + 1] - start
    gains, by_noise = np.full(shape, -np.inf), np.full((*shape, 2), -np.inf)
    columns = np.full(len(active), -1)
    _weigh_detections(looks, look, lanes, active, pasts, futures, birth_covar, scratch, by_noise)
    for place in range(len(active)):
        for number in range(shape[1]):
            narrow, wide = by_noise[place, number, 0], by_noise[place, number, 1]
            gain = max(narrow, wide) if temperature == 0 else log_add(narrow, wide)
            if available[start + number] and gain > HOPELESS:
                gains[place, number] = gain
                if start + number == lanes.held[lanes.look_rows[active[place]] + look]:
                    columns[place] = number
    _assign(gains, columns, temperature, uniforms)

    for place in range(len(active)):
        lane, number = active[place], columns[place]
        if number >= 0:
            noise = _draw(by_noise[place, number], temperature, uniforms[len(active) + place])
            _take(looks, look, lanes, lane, start + number, noise, pasts, scratch)
        elif lanes.held[lanes.look_rows[lane] + look] >= 0:
            lanes.held[lanes.look_rows[lane] + look] = -1
            lanes.held_looks[lanes.report_rows[lane] + looks.reports[look]] = -1


@in_place
def _on_lane(mean: Array, lanes: Lanes, source: int, target: int, node: int, wraps: Array,
             moved: Array) -> None:
    """Write an offset from one lane's path, as one from another's."""
    for axis in range(len(mean)):
        gap = (lanes.paths[lanes.node_rows[source] + node, axis]
               - lanes.paths[lanes.node_rows[target] + node, axis])
        moved[axis] = mean[axis] + (wrap(gap) if wraps[axis] else gap)


@in_place
def _are_near(mean: Array, covar: Array, other_mean: Array, other_covar: Array) -> bool:
    for axis in range(len(mean)):
        gap = mean[axis] - other_mean[axis]
        if gap * gap > EXCHANGE_REACH**2 * (covar[axis, axis] + other_covar[axis, axis]):
            return False
    return True


@in_place
def _weigh_exchanges(looks: Looks, look: int, lanes: Lanes, active: Array, pasts: Pasts,
                     futures: _Futures, birth_covar: Array, wraps: Array, least: float,
                     totals: Array, scratch: _Scratch, gains: Array, columns: Array) -> None:
    """Fill in the gain of each past with each future that is near it, and the one that it has."""
    node, centre, spread = looks.nodes[look], scratch.mean, scratch.covar
    for column in range(len(active)):
        target = active[column]
        row = lanes.look_rows[target] + look
        if not futures.exists[row]:
            continue
        alone = _future_alone(looks, look, lanes, target, futures, birth_covar, scratch)
        precision, information = futures.precisions[row], futures.informations[row]
        copy_vector(centre, lanes.birth_means[lanes.node_rows[target] + node])
        copy_matrix(spread, birth_covar)
        condition(centre, spread, precision, information, scratch.work)
        for place in range(len(active)):
            source, mean = active[place], scratch.information
            if not pasts.started[source]:
                continue
            _on_lane(pasts.means[source], lanes, source, target, node, wraps, mean)
            if source == target:
                columns[place] = column
            elif not _are_near(mean, pasts.covars[source], centre, spread):
                continue
            gains[place, column] = (
                pasts.log_weights[source] + totals[place] - totals[column] + futures.constants[row]
                + log_integral(mean, pasts.covars[source], precision, information, scratch.work)
                - max(pasts.alone[source], least) - max(alone, least))


@inner
def _exchange(looks: Looks, look: int, lanes: Lanes, active: Array, pasts: Pasts,
              futures: _Futures, birth_covar: Array, wraps: Array, temperature: float,
              uniforms: Array, next_owner: int, scratch: _Scratch) -> int:
    """Returns the next number for a new trajectory."""
    node, count = looks.nodes[look], len(active)
    # A piece that scores below zero will be dropped. A draw must not count on that, since no draw
    # would bring it back, and the samples' tracks would wear away.
    least = 0.0 if temperature == 0 else -np.inf
    gains, columns, totals = np.full((count, count), -np.inf), np.full(count, -1), np.empty(count)
    for place, lane in enumerate(active):
        totals[place] = lanes.totals[lanes.scan_rows[lane] + looks.scans[look]]
    _weigh_exchanges(looks, look, lanes, active, pasts, futures, birth_covar, wraps, least, totals,
                     scratch, gains, columns)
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
            _on_lane(old.means[source], lanes, source, target, node, wraps, pasts.means[target])
            copy_matrix(pasts.covars[target], old.covars[source])
    return next_owner


@compiled
def sweep(looks: Looks, lanes: Lanes, steps: Steps, pasts: Pasts, birth_covar: Array, wraps: Array,
          available: Array, temperature: float, uniforms: Array) -> Array:
    """Revise what the lanes hold, in place. Returns the owner of each row of a look.

    Only `available` detections (D) may be taken. `uniforms` has three draws for each row of a
    look.
    """
    num_lanes, (num_rows, rank, size) = len(lanes.first_looks), lanes.slopes.shape
    scratch = _Scratch(workspace(size), np.empty(size), np.empty((size, size)),
                       np.empty((size, size)), np.empty(size), np.empty(rank), np.empty(rank),
                       np.empty((rank, size)), np.empty((rank, rank)))
    futures = _Futures(np.zeros(num_rows, np.bool_), np.zeros((num_rows, size, size)),
                       np.zeros((num_rows, size)), np.zeros(num_rows),
                       np.zeros(num_rows, np.int64))
    for lane in range(num_lanes):
        _fill_futures(looks, lanes, lane, steps, futures, scratch)
    owners, next_owner, used = np.empty(len(lanes.held), np.int64), num_lanes, 0
    members = np.empty(num_lanes, np.int64)
    for look in range(len(looks.nodes)):
        count = _advance(looks, look, lanes, steps, pasts, members, owners, scratch.work)
        if count == 0:
            continue
        _reassign(looks, look, lanes, members[:count], pasts, futures, birth_covar, available,
                  temperature, uniforms[used:used + 2 * count], scratch)
        used += 2 * count
        if looks.ends_scan[look]:
            next_owner = _exchange(
                looks, look, lanes, members[:count], pasts, futures, birth_covar, wraps,
                temperature, uniforms[used:used + count], next_owner, scratch)
            used += count
    return owners
