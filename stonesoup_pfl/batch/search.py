"""A beam search for accounts of an object: which detection, if any, it made in each report.

An update forgets which detections a kernel came from. An account keeps them, so it can be fitted
to all of them at once, and can be told from the accounts of other objects.
"""
import datetime
from collections.abc import Iterator, Sequence
from itertools import groupby
from operator import itemgetter
from typing import NamedTuple

import numpy as np

from .._angles import Angles
from ..core import accounts as core
from ..core import expansion
from ..core.jit import Array
from .beliefs import Beliefs
from .candidates import Block
from .choices import Menu
from .motion import Mover
from .pairs import expand
from .report import Report

PROB_GATE = 0.9999
WINDOW = 14.0  # of log score under its seed's best: room for two misses in place of detections
PATIENCE = 9.0  # an account is given up when the reports have lowered its log score by this
BLURRED = 0.5  # an account with more `blur` is fitted again
FIRST_FITS, LATER_FITS = 4, 2  # most linearisations, for a seed and for a further detection


class Seeds(NamedTuple):
    """Where accounts start: a kernel of the priors, and detections that it must take."""

    kernels: Array  # (S)
    taken: Array  # (S, R), with -1 where the search is to choose
    groups: Array  # (S): the accounts of one group are rivals for room in the beam


class Accounts(NamedTuple):
    """One kernel for each account."""

    means: Array
    covars: Array
    audibility: Array
    log_priors: Array
    gains: Array  # what the reports have added to the log score, apart from the `evidence`
    evidence: Array  # the log density of the detections of the present time
    blur: Array  # the variance that curvature has added to their noise, over that noise's
    origins: Array  # the kernel that it was before those
    kernels: Array  # this and the next two are as in `Seeds`
    taken: Array
    groups: Array

    @property
    def scores(self) -> Array:
        return self.log_priors + self.gains + self.evidence

    def take(self, chosen: Array) -> 'Accounts':
        return Accounts._make([field.take(chosen, 0) for field in self])

    def as_objects(self, time: datetime.datetime | None, angles: Angles) -> Beliefs:
        count = len(self.means)
        return Beliefs(np.arange(count + 1), np.ones(count), self.means, self.covars,
                       self.audibility, self.scores, np.arange(count), time, angles)


class Step(NamedTuple):
    """One part of a report."""

    report: Report
    number: int  # of the report
    part: int  # -1 for a silence
    is_last: bool  # of the report's steps, and so the one that counts a miss

    def takers(self, taken: Array) -> tuple[Array, Array]:
        """The accounts that have a detection of this part, and its number in the report."""
        own, starts = taken[:, self.number], self.report.starts
        rows = ((own >= starts[self.part]) & (own < starts[self.part + 1])).nonzero()[0]
        return rows, own[rows]


class Search(NamedTuple):
    """`log_free` has, for each report, the log weight that other objects leave each detection."""

    reports: Sequence[Report]
    log_free: Sequence[Array]
    mover: Mover
    width: int  # most accounts in a group

    def run(self, priors: Beliefs, seeds: Seeds, time: datetime.datetime) -> Accounts:
        """The accounts that outlast the reports, at `time`. Two seeds may lead to the same one."""
        count, kernels = len(seeds.kernels), seeds.kernels
        with np.errstate(divide='ignore'):
            log_priors = np.log(priors.weights) + priors.log_odds.repeat(priors.sizes)
        accounts = Accounts(priors.means[kernels], priors.covars[kernels],
                            priors.audibility[kernels], log_priors[kernels], np.zeros(count),
                            np.zeros(count), np.zeros(count), np.arange(count), *seeds)
        for now, steps in self._steps_by_time():
            accounts, priors = self._moved(accounts, priors, now)
            parts = [(step.number, step.part) for step in steps if step.part >= 0]
            menu = Menu(self.reports, parts) if parts else None
            accounts = self._take_seeds(accounts, priors, steps, menu)
            for step in steps if len(accounts.means) else ():
                accounts, blurred = self._branch(accounts, step)
                if not len(accounts.means):
                    break
                _refit(accounts, blurred, priors, menu, LATER_FITS)
        return self._moved(accounts, priors, time)[0]

    def _steps_by_time(self) -> Iterator[tuple[datetime.datetime, list[Step]]]:
        """The latest first, since that is where the priors are."""
        steps: list[tuple[datetime.datetime, Step]] = []
        for number, report in enumerate(self.reports):
            times = [part.timestamp for part in report.parts]
            last = min(reversed(range(len(times))), key=times.__getitem__, default=-1)
            steps += [(time, Step(report, number, index, index == last))
                      for index, time in enumerate(times)]
            if not times and report.timestamp:
                steps.append((report.timestamp, Step(report, number, -1, True)))
        for time, own in groupby(sorted(steps, key=itemgetter(0), reverse=True), itemgetter(0)):
            yield time, [step for _, step in own]

    def _moved(self, accounts: Accounts, before: Beliefs,
               time: datetime.datetime) -> tuple[Accounts, Beliefs]:
        """The accounts at another time, and their kernels there, which become their origins."""
        count = len(accounts.means)
        kernels = self.mover.to(accounts.as_objects(before.timestamp, before.angles), time)
        return accounts._replace(
            means=kernels.means.copy(), covars=kernels.covars.copy(),
            gains=accounts.gains + accounts.evidence, evidence=np.zeros(count),
            blur=np.zeros(count), origins=np.arange(count)), kernels

    def _take_seeds(self, accounts: Accounts, before: Beliefs, steps: list[Step],
                    menu: Menu | None) -> Accounts:
        """Condition on the detections of this time that the seeds have chosen."""
        takers = [(step, *step.takers(accounts.taken)) for step in steps if step.part >= 0]
        seeded = np.zeros(len(accounts.means), bool)
        for _, rows, _ in takers:
            seeded[rows] = True
        _refit(accounts, seeded.nonzero()[0], before, menu, FIRST_FITS)
        for (report, number, part, _), rows, detections in takers:
            if len(rows):
                detect = report.prob_detect(accounts.means[rows], accounts.covars[rows], part)
                with np.errstate(divide='ignore'):
                    accounts.gains[rows] += (
                        np.log(report.chances(detect, accounts.audibility[rows]).detect)
                        + (self.log_free[number] - report.log_clutter)[detections])
                accounts.audibility[rows, report.group:report.group + 1] = 1.0
        return accounts

    def _branch(self, accounts: Accounts, step: Step) -> tuple[Accounts, Array]:
        """Each account goes on as it is, and also with each detection that is in its gate.

        Also returns the indices of those that `_refit` would now sharpen.
        """
        (report, number, part, is_last), count = step, len(accounts.means)
        undetected = accounts.taken[:, number] < 0
        parents, gains, evidence = np.arange(count), accounts.gains, accounts.evidence
        audibility = accounts.audibility
        if is_last:
            chances = report.chances(
                report.prob_detect(accounts.means, accounts.covars), audibility)
            gains = gains + np.log(chances.miss) * undetected
            if audibility.size:
                audibility = audibility.copy()
                audibility[undetected, report.group] = np.asarray(chances.quiet)[undetected]
        if part >= 0:
            block = Block.gated(report, report.family([part]), accounts.means, accounts.covars,
                                expand(report.models[part], accounts.means, accounts.covars),
                                undetected.astype(float), accounts.audibility, PROB_GATE)
            parents = np.concatenate((parents, block.kernels))
            gains = np.concatenate((gains, accounts.gains[block.kernels] + block.log_priors
                                    + self.log_free[number][block.detections]))
            evidence = np.concatenate((evidence, evidence[block.kernels] + block.log_evidence))
        alive = (gains + evidence > -PATIENCE).nonzero()[0]
        scores = accounts.log_priors[parents] + gains + evidence
        kept = core.best_of_groups(scores, accounts.groups[parents],
                                   alive[(-scores[alive]).argsort()], self.width, WINDOW)
        result = accounts._replace(audibility=audibility).take(parents[kept])._replace(
            gains=gains[kept], evidence=evidence[kept])
        first = kept.searchsorted(count)
        if first == len(kept):
            return result, kept[:0]
        block = block.take(kept[first:] - count)
        result.means[first:], result.covars[first:] = block.with_posterior(
            block.pairs.rough_posterior()).conditioned(np.arange(len(block.kernels)))
        result.taken[first:, number] = block.detections
        result.audibility[first:, report.group:report.group + 1] = 1.0
        result.blur[first:] += block.pairs.expansion.nonlinear_variances[block.kernels]
        return result, first + (result.blur[first:] > BLURRED).nonzero()[0]


def _refit(accounts: Accounts, chosen: Array, before: Beliefs, menu: Menu | None,
           rounds: int) -> None:
    """Condition some accounts anew, in place, on all their detections of one time.

    One by one, the first detections met a wide kernel, and most of what they say was lost to its
    curvature. Linearised together, at their result, they are nearly exact.
    """
    choices = menu.chosen(accounts.taken.take(chosen, 0)) if menu and len(chosen) else None
    if choices is None:
        return
    stack, origins = choices.stack, accounts.origins[chosen]
    means, covars = accounts.means.take(chosen, 0), accounts.covars.take(chosen, 0)
    for _ in range(rounds):
        centres, factors, probes = expansion.probes(means, covars, stack.axes)
        means, covars = before.means.take(origins, 0), before.covars.take(origins, 0)
        evidence, blur = core.condition_near(
            choices.values, *stack.linearise(probes, centres[:, 0], factors), centres, factors,
            stack.axes, stack.whitener, stack.periodic, stack.rows, stack.log_scales, means,
            covars)
        if blur.max() < BLURRED:
            break
    accounts.means[chosen], accounts.covars[chosen] = means, covars
    accounts.evidence[chosen], accounts.blur[chosen] = evidence, blur
