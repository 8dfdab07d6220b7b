r"""How many times over a sample counts its evidence, where errors last from scan to scan.

The objective takes errors as independent. If each has the correlation :math:`\rho` with the next,
then :math:`(1 + \rho) / (1 - \rho)` detections say as much as one independent one does. Gains in
the objective are that much too large, so the penalties are raised by the same factor.
"""
import numpy as np

from ..core.jit import Array
from .paths import Paths

MOST_CORRELATION = 0.9  # a constant error would otherwise forbid every optional part
SURE = 3.0  # standard errors of a correlation that are put down to chance
LEAST_SLOPE = 1e-3  # of a node's largest: along any less, a residual is not the path's fault


def dispersion(paths: Paths) -> float:
    """From the detections of one row, such as delays. It is 1 if they cannot show any more."""
    errors = _unexplained(paths)
    rows = paths.arrays.row_starts
    chosen = np.flatnonzero((np.diff(rows) == 1) & np.isfinite(errors[rows[:-1]]))
    chosen = chosen[np.lexsort((chosen, paths.sensors[chosen], paths.path_of[chosen]))]
    follows = (np.diff(paths.sensors[chosen]) == 0) & (np.diff(paths.path_of[chosen]) == 0)
    signs = np.sign(errors[rows[chosen]])  # which no outlier can sway
    agreements = (signs[1:] * signs[:-1])[follows]
    if not len(agreements):
        return 1.0
    excess = max(agreements.mean() - SURE / np.sqrt(len(agreements)), 0.0)
    correlation = min(float(np.sin(np.pi / 2 * excess)), MOST_CORRELATION)  # as for Gaussians
    return (1 + correlation) / (1 - correlation)


def _unexplained(paths: Paths) -> Array:
    """By row: what no state at its node could remove, since a path may be too smooth.

    It is NaN at the nodes that have no row to spare.
    """
    starts = paths.arrays.row_starts[paths.arrays.detection_starts]
    counts, errors = np.diff(starts), np.full(len(paths.residuals), np.nan)
    num_axes = np.count_nonzero(paths.arrays.slopes.any(axis=0))
    for count in np.unique(counts[counts > num_axes]).tolist():
        rows = starts[:-1][counts == count, None] + np.arange(count)
        slopes, residuals = paths.arrays.slopes[rows], paths.residuals[rows, None]
        explained = slopes @ np.linalg.pinv(slopes, LEAST_SLOPE) @ residuals
        errors[rows] = (residuals - explained)[..., 0]
    return errors
