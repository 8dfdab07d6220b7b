r"""How many times over a sample counts its evidence, where errors last from scan to scan.

The objective takes errors as independent. If each has the correlation :math:`\rho` with the next,
then :math:`(1 + \rho) / (1 - \rho)` detections say as much as one independent detection. Rises in
the objective are too large by that factor, the *dispersion*, so the penalties are raised by it.
"""
import numpy as np

from ..core.jit import Array
from .measurement_term import LinearisedTrajectories

MAX_CORRELATION = 0.9  # a constant error would otherwise forbid every optional part
CHANCE_STANDARD_ERRORS = 3.0  # so much of the agreement between errors is put down to chance
#: A direction of the state whose slope is under this share of the node's largest is not measured.
MIN_RELATIVE_SLOPE = 1e-3


def dispersion(linearised: LinearisedTrajectories) -> float:
    """Estimate it from the detections that have one row, such as delays. Without any, it is 1.

    Each error is compared with the next of the same trajectory and sensor. Only their signs are
    used, so that no outlier can sway the result.
    """
    owners, sensors = linearised.owners, linearised.sensors
    row_starts = linearised.arrays.row_starts
    errors = _irreducible_residuals(linearised)[row_starts[:-1]]
    usable = np.flatnonzero((np.diff(row_starts) == 1) & np.isfinite(errors))
    ordered = usable[np.lexsort((usable, sensors[usable], owners[usable]))]
    is_successive = (np.diff(sensors[ordered]) == 0) & (np.diff(owners[ordered]) == 0)
    signs = np.sign(errors[ordered])
    agreements = (signs[1:] * signs[:-1])[is_successive]
    if not len(agreements):
        return 1.0
    agreement = max(agreements.mean() - CHANCE_STANDARD_ERRORS / np.sqrt(len(agreements)), 0.0)
    # For two Gaussians, the mean product of the signs is 2 / pi times the arcsine of rho.
    correlation = min(float(np.sin(np.pi / 2 * agreement)), MAX_CORRELATION)
    return (1 + correlation) / (1 - correlation)


def _irreducible_residuals(linearised: LinearisedTrajectories) -> Array:
    """Return what is left of each row's residual, once its node has the state that fits best.

    The plain residuals will not do, since a trajectory that is too smooth makes them correlated.
    The result is NaN at nodes that have no more rows than there are measured axes.
    """
    arrays = linearised.arrays
    node_row_starts = arrays.row_starts[arrays.detection_starts]
    counts = np.diff(node_row_starts)
    num_axes = np.count_nonzero(arrays.slopes.any(axis=0))
    errors = np.full(len(linearised.residuals), np.nan)
    for count in np.unique(counts[counts > num_axes]).tolist():
        rows = node_row_starts[:-1][counts == count, None] + np.arange(count)
        slopes, residuals = arrays.slopes[rows], linearised.residuals[rows, None]
        fitted = slopes @ np.linalg.pinv(slopes, MIN_RELATIVE_SLOPE) @ residuals
        errors[rows] = (residuals - fitted)[..., 0]
    return errors
