r"""The objective of learning, as a function of the parameters, for fixed associations.

It is the log probability of the detections :math:`Z` and of their associations :math:`A`, with
the objects' states integrated out, plus the log prior of the parameters :math:`\theta`:

.. math:: \log p(Z, A \mid \theta) + \log p(\theta)
          = L_\text{measurements} + L_\text{lives} + L_\text{clutter} + \log p(\theta)

The terms have their equations in `measurement_term`, `life_term` and `clutter_term`, and the prior
has its own in `parameters`. No two terms share a parameter.

The *tried* parameters are those that the tracker ran with. The terms hold their arrays as they
were under those, and rescale them for any others. So no evaluation runs a tracker.
"""
import datetime
from collections.abc import Sequence
from functools import cached_property

import numpy as np
from stonesoup.models.transition import TransitionModel

from ..core.jit import Array
from . import site
from .clutter_term import ClutterTerm
from .dispersion import dispersion
from .life_term import LifeTerm
from .measurement_term import LinearisedTrajectories
from .parameters import ParameterPrior, Parameters, penalty_for
from .sharing import SharedNoise, noise_inflation
from .stretches import TrackedStretch


class Objective:
    """The objective of some stretches, which were tracked under the parameters `tried`.

    `unit_motion` is the transition model for a `motion` of 1. Probabilities of a change are for
    the `interval`, or else for a scan. `log_constant` is the log density of any data that the
    trackers were not given. `overcounting` is the factor on the penalties, which by default is the
    `dispersion` of these stretches.

    A term that is given a tag covers only that tag's stretches.
    """

    def __init__(self, stretches: Sequence[TrackedStretch], tried: Parameters,
                 prior: ParameterPrior, unit_motion: TransitionModel,
                 interval: datetime.timedelta | None, log_constant: float = 0.0,
                 overcounting: float | None = None) -> None:
        self.stretches = stretches
        self.tried = tried
        self.prior = prior
        self.log_constant = log_constant
        self.num_detections = sum(stretch.window.num_detections for stretch in stretches)
        self.penalty = penalty_for(self.num_detections)
        self._life_terms = [LifeTerm(stretch, tried, interval) for stretch in stretches]
        self._clutter_terms = [ClutterTerm(stretch, tried) for stretch in stretches]
        #: None if no trajectory was found.
        self.linearised: LinearisedTrajectories | None = None
        if any(stretch.trajectories for stretch in stretches):
            self.linearised = LinearisedTrajectories(stretches, tried, unit_motion, interval)
        if overcounting is None:
            overcounting = 1.0 if self.linearised is None else dispersion(self.linearised)
        self.overcounting = overcounting

    def __call__(self, parameters: Parameters) -> float:
        return (self.log_measurements(parameters) + self.log_lives(parameters)
                + self.log_clutter(parameters) + self.log_prior(parameters) + self.log_constant)

    def log_measurements(self, parameters: Parameters, tag: str | None = None) -> float:
        if self.linearised is None:
            return 0.0
        chosen = None if tag is None else np.flatnonzero(self.linearised.tags == tag)
        log_evidence, _ = self._evidence(parameters, self._residuals(parameters)[:, None], chosen)
        return log_evidence

    def log_lives(self, parameters: Parameters, tag: str | None = None) -> float:
        return sum(term.log_probability(parameters) for term in self._life_terms
                   if tag is None or term.stretch.tag == tag)

    def log_clutter(self, parameters: Parameters, tag: str | None = None) -> float:
        return sum(term.log_density(parameters) for term in self._clutter_terms
                   if tag is None or term.tag == tag)

    def log_prior(self, parameters: Parameters) -> float:
        return self.prior.log_density(parameters, self.overcounting * self.penalty)

    def log_interiors(self, parameters: Parameters) -> float:
        """Return what `log_lives` has between each trajectory's first and last detection."""
        return sum(term.log_interiors(parameters) for term in self._life_terms)

    def products(self, parameters: Parameters, columns: Array,
                 chosen: Array | None = None) -> Array:
        """Return the normal equations of U unknowns that the `chosen` trajectories, or all, share.

        `columns` (R, U) are the rows' slopes in the unknowns. The result (1 + U, 1 + U) has the
        inner products of whitened innovations: first the residuals', and then each column's.
        """
        values = np.column_stack((self._residuals(parameters), columns))
        _, products = self._evidence(parameters, values, chosen)
        return products

    @cached_property
    def site_columns(self) -> Array:
        """The rows' slopes in the corrections that the prior asks for."""
        assert self.linearised is not None
        return site.columns(self.linearised, list(self.prior.site_stds))

    @cached_property
    def shared_noise(self) -> SharedNoise:
        assert self.linearised is not None
        return SharedNoise(self.linearised, self.stretches[0].sensors)

    def _residuals(self, parameters: Parameters) -> Array:
        """Return the rows' residuals, once the site has the corrections in `parameters`."""
        assert self.linearised is not None
        if parameters.corrections == self.tried.corrections:
            return self.linearised.residuals
        changes = [parameters.corrections.get(name, 0.0) - self.tried.corrections.get(name, 0.0)
                   for name in self.prior.site_stds]
        return self.linearised.residuals - np.einsum('ra,a->r', self.site_columns, changes)

    def _evidence(self, parameters: Parameters, values: Array,
                  chosen: Array | None) -> tuple[float, Array]:
        """Return `LinearisedTrajectories.log_evidence`, with any noise that pairs share."""
        linearised = self.linearised
        assert linearised is not None
        variances = linearised.noise_variances(parameters)
        residual_unit = self.tried.noise
        if self.tried.shared_noise:  # then the residuals were whitened by an inflated noise
            inflation = noise_inflation(self.tried.shared_noise, self.shared_noise.redundancy)
            variances = variances / inflation**2
            residual_unit *= inflation
        if not parameters.shared_noise:
            return linearised.log_evidence(
                parameters, linearised.arrays, values, variances, chosen)

        shared, share = self.shared_noise, parameters.shared_noise
        variance = variances[0]  # pairs that share their noise have no factors on it
        unshared = variance * (1 - share) + (self.prior.min_noise / residual_unit)**2
        log_evidence, products = linearised.log_evidence(
            parameters, shared.arrays, shared.rotation @ values,
            unshared + variance * share * shared.eigenvalues, chosen)
        return log_evidence + shared.log_cycles(parameters, unshared, variance), products
