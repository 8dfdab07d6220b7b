"""The part of a recording that learning tracks, under each set of parameters that it tries.

The loop of learning asks a `Problem` for a `TrainingSet`: stretches of consecutive scans, each
with a tracker. A short file is used whole. Of a long one, a few *excerpts* are used, the same in
every iteration, so that learning takes about as long on any file.
"""
import datetime
import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._learning_loop import Stretch, TrainingSet
from ..batch.scan import Scan
from ..core.jit import Array
from ..learning import echoes
from ..learning.parameters import ECHOES, MIN_TAG_DETECTIONS, SHARING, ParameterPrior, Parameters
from ..reader import TDOAReader
from ..tables.times import SECOND
from . import assembly, ping_guesses
from .delay_guesses import resolution
from .parameters import add_corrections, held_parameters, to_parameters, to_settings
from .ping_fixes import PingFixes, Pings, noise_in_metres
from .ping_scans import split_at_silences, stretch_scans
from .reader_rows import median_max_delay, pair_series, rows_of
from .rounding import to_digits
from .settings import PartialSettings, Settings

#: More excerpts see more of a file, and longer ones show more of how objects move and last.
NUM_EXCERPTS = 4
MIN_EXCERPT_SCANS = 15
MIN_EXCERPT_PINGS = 25
MAX_OVERRUN = 1.2  # a file of up to this many times the budget is not worth cutting
MAX_EMPTY_SCANS = 50  # a longer run of scans without a row ends a stretch
MAX_BRIEF_TAGS = 60  # that are used, of those with too few pings for values of their own
PING_COST = 4  # in reports
#: The largest noise at which a track means something, as a share of the room that a delay has:
#: the longest delay, over the number of delays in a report.
MAX_NOISE_SHARE = 0.25

TimedScans = list[tuple[datetime.datetime, Scan]]


class SampleBudget(NamedTuple):
    """How much of a file is learnt from, and which part."""

    num_reports: int  # each is one pair's delays in one scan
    busiest: bool = False  # take the excerpt with the most rows, in place of several spread evenly


class StartingPoint(NamedTuple):
    guess: Settings  # with all that is given
    held: PartialSettings  # what learning must not change
    site_stds: Mapping[str, float]  # the prior of each error of the site that is to be calibrated


class RecordingProblem(ABC):
    """The `Problem` of the loop of learning, for either kind of recording."""

    pairs: Sequence[str] | None  # the names of the sensors, or None for pings
    widest_noise: float

    def __init__(self, recording: assembly.Recording, start: StartingPoint, reader: TDOAReader,
                 inapplicable: Sequence[str], sensor_keys: Mapping[str, str],
                 tag_keys: Mapping[str, str]) -> None:
        """The `reader` must allow a wide noise, so that every iteration has the same rows.

        The `inapplicable` parameters are never learnt. The last two arguments have the parameters
        that may differ by sensor and by tag, each with the key that holds the differences.
        """
        self.recording, self.start, self.reader = recording, start, reader
        self.unit_motion = assembly.steady_motion(start.guess, reader.has_pings, 1.0)
        self.interval = assembly.chance_interval(start.guess, reader.has_pings)
        held = start.held
        self.prior = ParameterPrior(
            guess=to_parameters(start.guess, self.pairs),
            held=held_parameters(held).union(inapplicable),
            by_sensor=tuple(name for name, key in sensor_keys.items() if not held.mentions(key)),
            by_tag=tuple(name for name, key in tag_keys.items() if not held.mentions(key)),
            site_stds=start.site_stds)

    def settings(self, parameters: Parameters) -> Settings:
        """Return the settings for these parameters. Those held are as given, to the last digit."""
        guess, held = self.start.guess, self.start.held
        # The guess may have optional parts that these parameters lack, so its keys are removed.
        guessed_keys = to_settings(self.prior.guess, self.pairs, guess.rate_interval).keys()
        settings = guess.without(*guessed_keys)
        settings |= to_settings(parameters, self.pairs, guess.rate_interval)
        if held.prob_detect is not None:  # it says how often pings are heard
            settings = settings.without('ping_interval')
        settings |= held
        if parameters.noise != self.prior.guess.noise:  # even a held noise may be inflated
            settings = replace(settings, noise_std=to_digits(parameters.noise))
        if self.start.site_stds:
            settings |= add_corrections(guess, parameters.corrections)
        return settings.complete()

    def sample(self, parameters: Parameters) -> TrainingSet:
        settings = assembly.with_default_method(self.settings(parameters))
        if parameters.corrections:  # they change the rows themselves
            self.reader = self.recording.reader(replace(settings, noise_std=self.reader.noise_std))
        return self._training_set(settings)

    @abstractmethod
    def _training_set(self, settings: Settings) -> TrainingSet: ...


class _Span(NamedTuple):
    """The numbers of the first and the last scan of a stretch."""

    first: int
    last: int


class DelayProblem(RecordingProblem):
    def __init__(self, recording: assembly.Recording, start: StartingPoint, reader: TDOAReader,
                 budget: SampleBudget) -> None:
        self.pairs = [str(sensor.name) for sensor in reader.sensors(1.0, 1.0)]
        super().__init__(recording, start, reader, inapplicable=ECHOES,
                         sensor_keys={'detection': 'prob_detect_by_pair'}, tag_keys={})
        rounding_noise = resolution(pair_series(reader)) / 12**0.5  # of a uniform error
        self.prior = self.prior._replace(rounding_noise=rounding_noise)
        crowding = max(2 * start.guess.clutter_rate, 1.0)
        self.widest_noise = MAX_NOISE_SHARE * median_max_delay(reader) / crowding
        self.spans = _spans(_delay_excerpts(reader, budget))
        self._stretches: list[TimedScans] = []
        self._read_by: TDOAReader | None = None

    def _training_set(self, settings: Settings) -> TrainingSet:
        if self._read_by is not self.reader:
            self._stretches = list(self._read_stretches(settings))
            self._read_by = self.reader
        return TrainingSet([
            Stretch(assembly.delay_tracker(self.reader, settings, max_history=1), scans)
            for scans in self._stretches])

    def _read_stretches(self, settings: Settings) -> Iterator[TimedScans]:
        """The feeders read the scans between the stretches too, since they learn from those."""
        reader, rows = self.reader, rows_of(self.reader)
        all_scans = iter(assembly.delay_feeders(reader, settings).detector)
        for span in self.spans:
            start, end = rows.stamp(span.first), rows.stamp(span.last)
            stretch = []
            for time, scan in all_scans:
                if time >= start:
                    stretch.append((time, scan))
                else:
                    reader.skip_silence()
                if time >= end:
                    break
            if stretch:
                yield stretch


def _delay_excerpts(reader: TDOAReader, budget: SampleBudget) -> list[Array]:
    """Choose runs of consecutive reports. Return the number of each report's scan."""
    rows = rows_of(reader)
    scans = rows.scans  # by report
    last_needed_scan = np.unique(scans)[:MIN_EXCERPT_SCANS][-1]
    min_length = int(scans.searchsorted(last_needed_scan, 'right'))
    length = max(budget.num_reports // NUM_EXCERPTS, min_length)
    count = max(round(budget.num_reports / length), 2)
    if len(scans) <= MAX_OVERRUN * count * length:
        return [scans]
    if budget.busiest:
        # For an excerpt that starts at each report:
        num_rows = rows.starts[length:] - rows.starts[:-length]
        num_scans = scans[length - 1:] - scans[:len(scans) + 1 - length] + 1
        start = (num_rows / num_scans).argmax()
        return [scans[start:start + length]]
    starts = np.linspace(0, len(scans) - length, count).astype(int)
    return [scans[start:start + length] for start in starts]


def _spans(excerpts: Sequence[Array]) -> list[_Span]:
    """Cut the excerpts at long silences, into stretches that do not overlap."""
    spans: list[_Span] = []
    for scans in excerpts:
        if spans:
            scans = scans[scans > spans[-1].last]
        *cut_off, final = np.split(scans, np.flatnonzero(np.diff(scans) > MAX_EMPTY_SCANS) + 1)
        for run in cut_off:  # the empty scans after it show that its objects have ended
            spans.append(_Span(int(run[0]), int(run[-1]) + MAX_EMPTY_SCANS))
        if len(final):
            spans.append(_Span(int(final[0]), int(final[-1])))
    return spans


class _PingSpan(NamedTuple):
    """A stretch of one tag's pings. Its times are in nanoseconds."""

    tag: str
    interval: float  # the step of its scans, in seconds
    first: int  # the times of its first and its last ping
    last: int
    known_until: int  # a silence after its last ping is real up to this time


class PingProblem(RecordingProblem):
    pairs = None

    def __init__(self, recording: assembly.Recording, start: StartingPoint, reader: TDOAReader,
                 budget: SampleBudget) -> None:
        super().__init__(
            recording, start, reader, inapplicable=SHARING, sensor_keys={},
            tag_keys={'detection': 'ping_interval_by_tag', 'motion': 'motion_scale_by_tag'})
        self.widest_noise = MAX_NOISE_SHARE * median_max_delay(reader)
        pings = Pings.of(reader, start.guess.birth_region, start.guess.source_side)
        self.spans = list(_ping_spans(pings, budget.num_reports // PING_COST))

    def _training_set(self, settings: Settings) -> TrainingSet:
        pings = Pings.of(self.reader, settings.birth_region, settings.source_side)
        numbers_by_span = self._numbers_by_span(pings)
        all_numbers = np.unique(np.concatenate(numbers_by_span))
        fixes = PingFixes(pings.take(all_numbers), noise_in_metres(settings))
        if self.start.site_stds:  # a receiver's errors show only in its own arrivals, so keep all
            fixes.max_arrivals = len(self.reader.receivers)
        stretches = []
        for span, numbers in zip(self.spans, numbers_by_span):
            if len(numbers):
                scans = stretch_scans(
                    fixes, all_numbers.searchsorted(numbers), rows_of(self.reader).origin,
                    span.known_until, span.interval, settings.noise_std)
                tracker = assembly.ping_tracker(self.reader, settings, span.tag, max_history=1)
                stretches.append(Stretch(tracker, scans, span.tag))
        noise = echoes.fit_echoes(fixes.noise, [batch.best for batch in fixes.batches])
        estimates = {'echo_prob': noise.echo_prob, 'echo_delay': noise.echo_delay / pings.speed}
        return TrainingSet(stretches, fixes.log_outlier_density(), estimates)

    def _numbers_by_span(self, pings: Pings) -> list[Array]:
        """Pings are found by their times, since corrections can change which are usable."""
        by_tag, numbers_by_span = pings.by_tag(), []
        for span in self.spans:
            numbers = by_tag.get(span.tag, np.empty(0, np.int64))
            times = pings.times[numbers]
            slack = span.interval * SECOND / 10  # corrected clocks move the times a little
            is_inside = (times > span.first - slack) & (times < span.last + slack)
            numbers_by_span.append(numbers[is_inside])
        return numbers_by_span


def _ping_spans(pings: Pings, max_pings: int) -> Iterator[_PingSpan]:
    """Each tag has an equal share of the pings, and scans that follow from its own pings alone."""
    intervals, by_tag = ping_guesses.intervals_by_tag(pings), pings.by_tag()
    brief_tags = [tag for tag, numbers in by_tag.items() if len(numbers) < MIN_TAG_DETECTIONS]
    stride = max(math.ceil(len(brief_tags) / MAX_BRIEF_TAGS), 1)
    for tag in set(brief_tags) - set(brief_tags[::stride]):
        del by_tag[tag]
    pings_per_tag = max(max_pings // len(by_tag), MIN_EXCERPT_PINGS)
    for tag, numbers in by_tag.items():
        for excerpt in _ping_excerpts(numbers, pings_per_tag):
            runs = split_at_silences(pings.times, excerpt, intervals[tag])
            for run in runs:
                first, last = pings.times[run[[0, -1]]].tolist()
                is_cut_short = run is runs[-1] and run[-1] != numbers[-1]
                known_until = last if is_cut_short else int(pings.times[-1])
                yield _PingSpan(tag, intervals[tag], first, last, known_until)


def _ping_excerpts(numbers: Array, max_pings: int) -> list[Array]:
    if len(numbers) <= MAX_OVERRUN * max_pings:
        return [numbers]
    count = min(max(max_pings // MIN_EXCERPT_PINGS, 1), NUM_EXCERPTS)
    length = max_pings // count
    starts = np.linspace(0, len(numbers) - length, count).astype(int)
    return [numbers[start:start + length] for start in starts]
