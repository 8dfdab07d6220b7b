"""The rows that a `TDOAReader` has loaded. No other module here reaches into a reader."""
from collections.abc import Sequence

import numpy as np

from ..core.jit import Array
from ..reader import TDOAReader
from ..tables.arrivals import ArrivalRows
from ..tables.delays import DelayRows
from ..tables.rows import DelaySeries, MeasurementRows

MAX_PAIRS = 64  # that guesses look at, so that a large site costs no more


def rows_of(reader: TDOAReader) -> MeasurementRows:
    return reader._rows


def set_rows(reader: TDOAReader, rows: ArrivalRows) -> None:
    """Make the reader hold these pings, in place of what it loaded."""
    reader._rows = rows
    reader.has_pings = True


def delays_of(reader: TDOAReader) -> DelayRows:
    rows = rows_of(reader)
    assert isinstance(rows, DelayRows)
    return rows


def arrivals_of(reader: TDOAReader) -> ArrivalRows:
    rows = rows_of(reader)
    assert isinstance(rows, ArrivalRows)
    return rows


def delays_per_report(reader: TDOAReader) -> float:
    """The mean number of delays that a pair has in a scan in which it has any."""
    rows = delays_of(reader)
    return len(rows.times) / len(rows.scans)


def pair_series(reader: TDOAReader) -> list[DelaySeries]:
    """The delays of each of the busiest pairs, over the whole file. Pings have them too."""
    return rows_of(reader).series(MAX_PAIRS)


def max_delays(reader: TDOAReader, pairs: Sequence[DelaySeries]) -> Array:
    """For each pair, the seconds that a signal takes from one of its receivers to the other."""
    places = reader.receivers
    baselines = [np.linalg.norm(places[pair.ends[0]] - places[pair.ends[1]]) for pair in pairs]
    return np.array(baselines) / reader.propagation_speed


def median_max_delay(reader: TDOAReader) -> float:
    return float(np.median(max_delays(reader, pair_series(reader))))
