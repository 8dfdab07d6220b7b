"""The objective of learning, as a function of the parameters, for one set of associations."""
import datetime
from collections.abc import Sequence
from functools import cached_property

import numpy as np
from stonesoup.models.transition import TransitionModel

from ..core.jit import Array
from . import site
from .dispersion import dispersion
from .explained import Explained
from .parameters import Parameters, Prior, penalty_for
from .paths import Paths
from .presence import Presence
from .sharing import Sharing, widening


class Objective:
    """Of stretches that were tracked under the parameters `tried`.

    `unit_motion` is the model whose `motion` is 1. Chances are for the `interval`, or else for a
    scan. `log_constant` is the log density of any data that the trackers were not given.
    `overcounting` is the `dispersion` to use, if not that of these stretches.

    Each term takes a tag, and is then for that tag's stretches alone.
    """

    def __init__(self, stretches: Sequence[Explained], tried: Parameters, prior: Prior,
                 unit_motion: TransitionModel, interval: datetime.timedelta | None,
                 log_constant: float = 0.0, overcounting: float | None = None) -> None:
        self.stretches, self.tried, self.prior = stretches, tried, prior
        self.log_constant = log_constant
        self.num_detections = sum(one.window.num_detections for one in stretches)
        self.penalty = penalty_for(self.num_detections)
        self.presences = [Presence(stretch, tried, interval) for stretch in stretches]
        #: None if no trajectory was found.
        self.paths: Paths | None = None
        if any(stretch.trajectories for stretch in stretches):
            self.paths = Paths(stretches, tried, unit_motion, interval)
        self.overcounting = overcounting or (dispersion(self.paths) if self.paths else 1.0)

    def __call__(self, parameters: Parameters) -> float:
        return (self.log_paths(parameters) + self.log_lives(parameters)
                + self.log_clutter(parameters) + self.log_prior(parameters) + self.log_constant)

    def log_prior(self, parameters: Parameters) -> float:
        return self.prior.log_density(parameters, self.overcounting * self.penalty)

    def log_lives(self, parameters: Parameters, tag: str | None = None) -> float:
        return sum(one.log_lives(parameters) for one in self.presences
                   if tag in (None, one.stretch.tag))

    def log_gaps(self, parameters: Parameters) -> float:
        """What `log_lives` has between births and ends."""
        return sum(one.log_gaps(parameters) for one in self.presences)

    def log_clutter(self, parameters: Parameters, tag: str | None = None) -> float:
        return sum(one.log_clutter(parameters) for one in self.presences
                   if tag in (None, one.stretch.tag))

    def log_paths(self, parameters: Parameters, tag: str | None = None) -> float:
        if self.paths is None:
            return 0.0
        chosen = None if tag is None else np.flatnonzero(self.paths.tags == tag)
        return self._evidence(parameters, self.residuals(parameters)[:, None], chosen)[0]

    def products(self, parameters: Parameters, columns: Array,
                 chosen: Array | None = None) -> Array:
        """Of the innovations of the residuals, and then of `columns`: slopes in unknowns."""
        values = np.column_stack((self.residuals(parameters), columns))
        return self._evidence(parameters, values, chosen)[1]

    def _evidence(self, parameters: Parameters, values: Array,
                  chosen: Array | None) -> tuple[float, Array]:
        paths, share = self.paths, parameters.shared_noise
        assert paths is not None
        variances, unit = paths.noise_variances(parameters), self.tried.noise
        if self.tried.shared_noise:  # then the residuals are over a noise that was widened
            factor = widening(self.tried.shared_noise, self.sharing.redundancy)
            variances, unit = variances / factor**2, unit * factor
        if not share:
            return paths.log_evidence(parameters, paths.arrays, values, variances, chosen)
        sharing = self.sharing
        unshared = variances[0] * (1 - share) + (self.prior.least_noise / unit)**2
        log_evidence, products = paths.log_evidence(
            parameters, sharing.arrays, sharing.rotation @ values,
            unshared + variances[0] * share * sharing.eigenvalues, chosen)
        return log_evidence + sharing.log_cycles(parameters, unshared, variances[0]), products

    def residuals(self, parameters: Parameters) -> Array:
        """About the paths that were found, with the site's corrections made."""
        assert self.paths is not None
        if parameters.corrections == self.tried.corrections:
            return self.paths.residuals
        changes = [parameters.corrections.get(name, 0.0) - self.tried.corrections.get(name, 0.0)
                   for name in self.prior.site_stds]
        return self.paths.residuals - np.einsum('ra,a->r', self.site_columns, changes)

    @cached_property
    def site_columns(self) -> Array:
        assert self.paths is not None
        return site.columns(self.paths, list(self.prior.site_stds))

    @cached_property
    def sharing(self) -> Sharing:
        assert self.paths is not None
        return Sharing(self.paths, self.stretches[0].sensors)
