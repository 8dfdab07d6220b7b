"""Put what is not known about a site into its tracks' error bars.

The *site* is the receivers' positions and clocks, and the speed of the signal. An error in one of
those is a bias: it is the same in every scan, so it does not average away.
"""
import datetime
from collections.abc import Iterator, Mapping, Sequence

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
from .located import detecting_sensors

#: A track's sensors are those that detected it in this many of its latest detected scans. Its
#: covariance is worked out anew each time that so many more have passed.
RECENT_SCANS = 10
EARLY_SCANS = (1, 2, 4)  # after which it is worked out too, while a new track gains sensors
#: The share of a track's own information that is added to its sensors'. It keeps the result finite
#: on axes that they do not measure, at the price of making it somewhat smaller on the others.
TRACK_INFORMATION_SHARE = 0.01

#: The models that detected a track in one scan, by the names of their sensors.
DelayModels = dict[str | None, TDOAMeasurementModel]


class SiteErrorFeeder(TrackFeeder):
    r"""Sets ``metadata['site_covar']``: what the biases of the delays add to a track's covariance.

    A filter averages noise away, but not a wrong clock, position or speed. Such errors shift a
    track as they would shift one least-squares fix by the sensors that detect it. With their
    Jacobian :math:`H`, their noise :math:`R` and the covariance :math:`B` of their biases, it adds

    .. math:: G B G^T, \qquad G = (H^T R^{-1} H)^{-1} H^T R^{-1}

    The states stay as they are, so that they can be smoothed. :class:`CSVTrackWriter` adds this
    covariance to theirs.
    """

    errors: Mapping[str, Sequence[float]] = Property(
        default_factory=dict,
        doc="The errors of the site, under the names ``'speed'``, ``'NAME clock'``, ``'NAME x'`` "
            'and so on. Each is a list. Its first number is the standard deviation of an '
            'independent part. Any further ones multiply standard normal errors that all the '
            "lists share. The models need ``receiver_names``, as a :class:`TDOAReader`'s have.")
    bias_std: float = Property(
        default=0.0,
        doc="The standard deviation, in seconds, of a further bias in each pair's delays, or in "
            "each receiver's arrival times.")

    def __init__(self, *args: object, **kwargs: object) -> None:
        super().__init__(*args, **kwargs)
        checks.non_negative('bias_std', self.bias_std)
        for name, values in self.errors.items():
            for value in values:
                checks.finite(f'each number of the error {name!r}', value)

    @BufferedGenerator.generator_method
    def data_gen(self) -> Iterator[tuple[datetime.datetime, set[Track]]]:
        recent: dict[Track, list[DelayModels]] = {}
        for time, tracks in self.reader:
            recent = {track: recent.get(track, []) for track in tracks}
            for track, detected_scans in recent.items():
                models = {sensor: model for sensor, model in detecting_sensors(track.state)
                          if isinstance(model, TDOAMeasurementModel)}
                if models:
                    detected_scans.append(models)
                    num_scans = len(detected_scans)
                    if num_scans in EARLY_SCANS or num_scans % RECENT_SCANS == 0:
                        del detected_scans[:-RECENT_SCANS]
                        track.metadata[SITE_COVAR] = self._site_covar(track.state, detected_scans)
                if len(track.metadatas) > 1 and SITE_COVAR in track.metadatas[-2]:
                    track.metadata.setdefault(SITE_COVAR, track.metadatas[-2][SITE_COVAR])
            yield time, tracks

    def _site_covar(self, state: State, detected_scans: list[DelayModels]) -> Array:
        """Return the covariance of the state's shift, under the latest model of each sensor."""
        latest: DelayModels = {}
        for scan_models in detected_scans:
            latest.update(scan_models)
        models = list(latest.values())
        axes = list(models[0].mapping)
        state_vector, covar = moments_of(state)
        mean = np.array(state_vector, dtype=float).T
        columns = {name: column for column, name in enumerate(self.errors)}

        # A *pull* is H' R^-1 times a bias. The shift is the pull, over the information H' R^-1 H.
        information = TRACK_INFORMATION_SHARE * pseudo_inverse(covar[np.ix_(axes, axes)])
        unit_pulls = np.zeros((len(axes), len(columns)))  # of each of the `errors`, if it were 1
        unit_bias_covar = np.zeros(information.shape)  # of the pull, if `bias_std` were 1
        for model in models:
            whitener = batch_model(model).whitener
            slopes = whitener @ model.jacobian(State(state_vector, state.timestamp))[:, axes]
            information += slopes.T @ slopes
            to_pull = slopes.T @ whitener
            for name, delay_slopes in site.slopes(model, mean).items():
                if name in columns:
                    unit_pulls[:, columns[name]] += to_pull @ delay_slopes[:, 0]
            unit_bias_covar += to_pull @ _unit_delay_covar(model) @ to_pull.T

        table = self._error_table()
        independent_stds, shared_factors = table[:, 0], table[:, 1:]
        pull_factor = np.hstack((unit_pulls * independent_stds, unit_pulls @ shared_factors))
        pull_covar = pull_factor @ pull_factor.T + self.bias_std**2 * unit_bias_covar
        fix_covar = pseudo_inverse(information)
        site_covar = np.zeros((mean.size, mean.size))
        site_covar[np.ix_(axes, axes)] = fix_covar @ pull_covar @ fix_covar
        return site_covar

    def _error_table(self) -> Array:
        """Return `errors` with a row for each, padded with zeros."""
        width = max((len(values) for values in self.errors.values()), default=1)
        table = np.zeros((len(self.errors), width))
        for row, values in zip(table, self.errors.values()):
            row[:len(values)] = values
        return table


def _unit_delay_covar(model: TDOAMeasurementModel) -> Array:
    """Return the covariance of the biases in a model's delays, if `bias_std` were 1."""
    covar = np.eye(model.ndim_meas)
    is_of_arrivals = model.ndim_meas > 1 or isinstance(model, LaggedTDOAModel)
    if is_of_arrivals:  # then every delay also has the bias of the first receiver
        covar += 1
    return covar
