"""Put what is not known about a site into its tracks' error bars."""
import datetime
from collections.abc import Iterable, Iterator, Mapping, Sequence

import numpy as np
from stonesoup.buffered_generator import BufferedGenerator
from stonesoup.feeder.base import TrackFeeder
from stonesoup.types.state import State
from stonesoup.types.track import Track

from ..batch.models import batch_model
from ..core.jit import Array
from ..learning import site
from ..models import LaggedTDOAModel, TDOAMeasurementModel
from ..support import checks
from ..support.covariances import pseudo_inverse
from ..support.properties import Property
from ..types import moments_of
from ..writer import SITE_COVAR
from .located import sources

RENEWAL = 10  # detected scans after which a track's geometry is worked out anew
OWN_WEIGHT = 0.01  # of a track's information: it holds the axes that its sensors do not measure


class SiteErrorFeeder(TrackFeeder):
    """Sets ``metadata['site_covar']``: what lasting errors of the delays add to a covariance.

    A filter averages noise away, but not a wrong clock, position or speed. Such errors shift a
    track as they would shift one fix by the sensors that hear it. The states stay as they are, so
    that they can be smoothed. :class:`CSVTrackWriter` adds the two.
    """

    errors: Mapping[str, Sequence[float]] = Property(
        default_factory=dict,
        doc="Under ``'speed'``, ``'NAME clock'``, ``'NAME x'`` and so on: a standard deviation of "
            'its own, and then its share in each of any errors that they have in common. The '
            "models need ``receiver_names``, as a :class:`TDOAReader`'s have.")
    bias_std: float = Property(
        default=0.0, doc="Standard deviation of a lasting error in each pair's delays, or in each "
                         "receiver's arrival times, in seconds.")

    def __init__(self, *args: object, **kwargs: object) -> None:
        super().__init__(*args, **kwargs)
        checks.non_negative('bias_std', self.bias_std)
        for name, values in self.errors.items():
            for value in values:
                checks.finite(f'each number of the error {name!r}', value)

    @BufferedGenerator.generator_method
    def data_gen(self) -> Iterator[tuple[datetime.datetime, set[Track]]]:
        heard: dict[Track, list[dict[str | None, TDOAMeasurementModel]]] = {}
        for time, tracks in self.reader:
            heard = {track: heard.get(track, []) for track in tracks}
            for track, scans in heard.items():
                if own := {name: model for name, model in sources(track.state)
                           if isinstance(model, TDOAMeasurementModel)}:
                    scans.append(own)
                    if len(scans) in (1, 2, 4, RENEWAL, 2 * RENEWAL):
                        del scans[:-RENEWAL]
                        latest = {name: model for scan in scans for name, model in scan.items()}
                        track.metadata[SITE_COVAR] = self._covar(track.state, latest.values())
                if len(track.metadatas) > 1 and SITE_COVAR in track.metadatas[-2]:
                    track.metadata.setdefault(SITE_COVAR, track.metadatas[-2][SITE_COVAR])
            yield time, tracks

    def _covar(self, state: State, models: Iterable[TDOAMeasurementModel]) -> Array:
        vector, covar = moments_of(state)
        models, mean = list(models), np.array(vector, dtype=float).T
        axes, places = list(models[0].mapping), {name: one for one, name in enumerate(self.errors)}
        information = OWN_WEIGHT * pseudo_inverse(covar[np.ix_(axes, axes)])
        pulls, biased = np.zeros((len(axes), len(places))), np.zeros(information.shape)
        for model in models:
            whitener = batch_model(model).whitener
            slopes = whitener @ model.jacobian(State(vector, state.timestamp))[:, axes]
            information += slopes.T @ slopes
            gain = slopes.T @ whitener
            for name, slope in site.slopes(model, mean).items():
                if name in places:
                    pulls[:, places[name]] += gain @ slope[:, 0]
            by_arrival = model.ndim_meas > 1 or isinstance(model, LaggedTDOAModel)
            biased += gain @ (np.eye(len(whitener)) + by_arrival) @ gain.T
        factors = np.zeros((len(places), max(map(len, self.errors.values()), default=1)))
        for row, values in zip(factors, self.errors.values()):
            row[:len(values)] = values
        moves = np.hstack((pulls * factors[:, 0], pulls @ factors[:, 1:]))
        spread, result = pseudo_inverse(information), np.zeros((mean.size, mean.size))
        pulled = moves @ moves.T + self.bias_std**2 * biased
        result[np.ix_(axes, axes)] = spread @ pulled @ spread
        return result
