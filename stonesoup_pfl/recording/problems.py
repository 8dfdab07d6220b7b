"""A sample of a recording, as the loop of learning needs it: of scans of delays, or of pings."""
import datetime
import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from .._learning_loop import Stretch, TrainingSet
from ..batch.scan import Scan
from ..core.jit import Array
from ..learning import echoes
from ..learning.parameters import ECHOES, FEWEST_OF_A_TAG, SHARING, Parameters, Prior
from ..reader import TDOAReader
from ..tables.times import SECOND
from . import assembly, events, figures, guesses, ping_guesses
from .figures import Values
from .judging import Judged, Pings, noise_of
from .settings import Settings, without_off

NUM_WINDOWS = 4  # of a long file, or of a tag's pings, at most
FEWEST_SCANS, FEWEST_PINGS = 15, 25  # of one window
LONGEST_EMPTY = 50  # scans without a row. A longer run of them ends a stretch
MOST_BRIEF_TAGS = 60  # in the sample, of those with too few pings for values of their own
PING_COST = 4  # of a ping, over that of one pair's scan
WIDEST = 0.25  # noise, of the longest delay over the number that a pair has in a scan


class Budget(NamedTuple):
    """Which of a file is learnt from."""

    size: int  # in scans of one pair
    busiest: bool = False  # the window with the most rows, in place of several that are spread


class Start(NamedTuple):
    guesses: Settings  # whole, with all that is given
    held: Values  # the keys that were given, and stay. A part that is forbidden is False
    site_stds: Mapping[str, float]


class RecordingProblem(ABC):
    pairs: Sequence[str] | None
    widest_noise: float

    def __init__(self, recording: assembly.Recording, start: Start, reader: TDOAReader,
                 absent: Sequence[str], by_sensor: Mapping[str, str],
                 by_tag: Mapping[str, str]) -> None:
        """The `reader` is for the widest noise, so that every round has the same rows.

        The parameters that are `absent` do not apply. The last two have the key for each in which
        a member may differ.
        """
        self.recording, self.start, self.reader = recording, start, reader
        self.unit_motion, self.interval = assembly.unit_motion(start.guesses, reader.has_pings)
        self.prior = Prior(
            figures.parameters_of(start.guesses, self.pairs),
            figures.held_parameters(start.held).union(absent),
            tuple(name for name, key in by_sensor.items() if key not in start.held),
            tuple(name for name, key in by_tag.items() if key not in start.held), start.site_stds)

    def settings(self, parameters: Parameters) -> Settings:
        """What is held is as it was given, to the last digit."""
        guessed, held = self.start.guesses, self.start.held
        fitted = figures.values_of(self.prior.guess, self.pairs, 1.0)
        values = {key: value for key, value in guessed.items() if key not in fitted}
        values |= figures.values_of(parameters, self.pairs, figures.model_interval(guessed))
        if 'prob_detect' in held:
            values.pop('ping_interval', None)
        values |= held
        if parameters.noise != self.prior.guess.noise:  # as when it is widened
            values['noise_std'] = figures.short(parameters.noise)
        if self.start.site_stds:
            values |= figures.corrected(guessed, parameters.corrections)
        return without_off(values)

    def sample(self, parameters: Parameters) -> TrainingSet:
        settings = assembly.for_trials(self.settings(parameters))
        if parameters.corrections:
            self.reader = self.recording.reader(
                without_off({**settings, 'noise_std': self.reader.noise_std}))
        return self._sample(settings)

    @abstractmethod
    def _sample(self, settings: Settings) -> TrainingSet: ...


def _longest_delay(reader: TDOAReader) -> float:
    return float(np.median(guesses.longest_delays(reader, reader._rows.series(64))))


class DelayProblem(RecordingProblem):
    def __init__(self, recording: assembly.Recording, start: Start, reader: TDOAReader,
                 budget: Budget) -> None:
        self.pairs = [str(sensor.name) for sensor in reader.sensors(1.0, 1.0)]
        super().__init__(recording, start, reader, ECHOES,
                         {'detection': 'prob_detect_by_pair'}, {})
        step = guesses.resolution(reader._rows.series(64))
        self.prior = self.prior._replace(rounding_noise=step / 12**0.5)
        crowd = max(2 * start.guesses['clutter_rate'], 1.0)
        self.widest_noise = WIDEST * _longest_delay(reader) / crowd
        self.spans = _spans(reader, budget)
        self._scans: tuple[TDOAReader, list[list[tuple[datetime.datetime, Scan]]]] | None = None

    def _sample(self, settings: Settings) -> TrainingSet:
        if self._scans is None or self._scans[0] is not self.reader:
            self._scans = self.reader, list(self._read(settings))
        return TrainingSet([
            Stretch(assembly.delay_tracker(self.reader, settings, max_history=1), scans)
            for scans in self._scans[1]])

    def _read(self, settings: Settings) -> Iterator[list[tuple[datetime.datetime, Scan]]]:
        """The feeders go through the whole file, since what they learn lasts."""
        reader = self.reader
        scans = iter(assembly.delay_feeders(reader, settings)[0])
        for first, last in self.spans:
            start, end, kept = reader._rows.stamp(first), reader._rows.stamp(last), []
            for time, scan in scans:
                if time >= start:
                    kept.append((time, scan))
                else:
                    reader.skip_silence()
                if time >= end:
                    break
            if kept:
                yield kept


def _spans(reader: TDOAReader, budget: Budget) -> list[tuple[int, int]]:
    """The first and last scan of each stretch."""
    scans = reader._rows.scans
    length = max(budget.size // NUM_WINDOWS,
                 int(scans.searchsorted(np.unique(scans)[:FEWEST_SCANS][-1], 'right')))
    count = max(round(budget.size / length), 2)
    if len(scans) <= 1.2 * count * length:
        windows = [scans]
    elif budget.busiest:
        rows = reader._rows.starts
        rates = (rows[length:] - rows[:-length]) / (
            scans[length - 1:] - scans[:len(scans) + 1 - length] + 1)
        windows = [scans[rates.argmax():][:length]]
    else:
        windows = [scans[start:start + length]
                   for start in np.linspace(0, len(scans) - length, count).astype(int)]
    spans: list[tuple[int, int]] = []
    for window in windows:
        window = window[window > (spans[-1][1] if spans else -1)]
        pieces = np.split(window, np.flatnonzero(np.diff(window) > LONGEST_EMPTY) + 1)
        # The empty scans before a cut show that its objects have ended.
        spans += [(int(piece[0]), int(piece[-1]) + LONGEST_EMPTY) for piece in pieces[:-1]]
        spans += [(int(piece[0]), int(piece[-1])) for piece in pieces[-1:] if len(piece)]
    return spans


class _Window(NamedTuple):
    tag: str
    interval: float  # the step of its scans, in seconds
    first: int  # the times of its first and last ping, and that up to which its tag is known
    last: int
    end: int


class PingProblem(RecordingProblem):
    pairs = None

    def __init__(self, recording: assembly.Recording, start: Start, reader: TDOAReader,
                 budget: Budget) -> None:
        super().__init__(recording, start, reader, SHARING, {},
                         {'detection': 'ping_interval_by_tag', 'motion': 'motion_scale_by_tag'})
        self.widest_noise = WIDEST * _longest_delay(reader)
        self.windows = list(_windows(Pings.of(reader, start.guesses), budget.size // PING_COST))

    def _sample(self, settings: Settings) -> TrainingSet:
        pings = Pings.of(self.reader, settings)
        by_tag, chosen = dict(pings.by_tag()), []
        for window in self.windows:
            its_pings = by_tag.get(window.tag, np.empty(0, np.int64))
            slack = window.interval * SECOND / 10  # corrected clocks move the times a little
            times = pings.times[its_pings]
            is_inside = (times > window.first - slack) & (times < window.last + slack)
            chosen.append(its_pings[is_inside])
        numbers = np.unique(np.concatenate(chosen))
        judged = Judged(pings.take(numbers), noise_of(settings))
        if self.start.site_stds:  # each receiver's errors show only in its own arrivals
            judged.most_arrivals = len(self.reader.receivers)
        stretches = []
        for window, its_pings in zip(self.windows, chosen):
            if len(its_pings):
                scans = events.stretch_of(
                    judged, numbers.searchsorted(its_pings), self.reader._rows.origin, window.end,
                    window.interval, settings['noise_std'])
                tracker = assembly.ping_tracker(self.reader, settings, window.tag, max_history=1)
                stretches.append(Stretch(tracker, scans, window.tag))
        noise = echoes.with_echoes(judged.noise, [group.best for group in judged.groups])
        estimates = {'echo_prob': noise.echo_prob, 'echo_delay': noise.echo_delay / pings.speed}
        return TrainingSet(stretches, judged.log_density_of_judgement(), estimates)


def _windows(pings: Pings, budget: int) -> Iterator[_Window]:
    """Each tag has a share of the budget, and scans that follow from its own pings alone."""
    intervals, by_tag = ping_guesses.intervals_by_tag(pings), dict(pings.by_tag())
    brief = [tag for tag, its_pings in by_tag.items() if len(its_pings) < FEWEST_OF_A_TAG]
    stride = math.ceil(len(brief) / MOST_BRIEF_TAGS)
    for tag in set(brief) - set(brief[::max(stride, 1)]):
        del by_tag[tag]
    share = max(budget // len(by_tag), FEWEST_PINGS)
    for tag, its_pings in by_tag.items():
        interval = intervals[tag]
        for window in _spread(its_pings, share):
            pieces = events.unbroken(pings.times, window, events.LONGEST_SILENCE * interval)
            for piece in pieces:
                first, last = pings.times[piece[[0, -1]]].tolist()
                is_cut_short = piece is pieces[-1] and piece[-1] != its_pings[-1]
                yield _Window(tag, interval, first, last,
                              last if is_cut_short else int(pings.times[-1]))


def _spread(numbers: Array, budget: int) -> list[Array]:
    if len(numbers) <= 1.2 * budget:
        return [numbers]
    count = min(max(budget // FEWEST_PINGS, 1), NUM_WINDOWS)
    starts = np.linspace(0, len(numbers) - budget // count, count).astype(int)
    return [numbers[start:start + budget // count] for start in starts]
