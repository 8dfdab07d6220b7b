"""Linear algebra on covariances, whose results do not depend on the units of the axes."""
import numpy as np

from ..core.jit import Array


def stds_of(covars: Array) -> Array:
    return np.sqrt(np.maximum(np.einsum('...aa->...a', covars), 0))


def pseudo_inverse(covars: Array) -> Array:
    """Invert a matrix (n, n), or each of a stack. The rank is judged on the correlations."""
    stds = stds_of(covars)
    stds = np.where(stds > 0, stds, 1.0)
    scales = stds[..., :, None] * stds[..., None, :]
    return np.linalg.pinv(covars / scales, hermitian=True) / scales


def tail_factor(tail_prob: float, tail_scale: float) -> float:
    """The standard deviation of a noise with tails, over that of its narrow Gaussian."""
    return float((1 + tail_prob * (tail_scale**2 - 1))**0.5)


def log_densities(gaps: Array, covars: Array) -> Array:
    """Log densities (K, N) of K Gaussians, each at its N `gaps` (K, N, n) from its mean."""
    try:
        factors = np.linalg.cholesky(covars)
    except np.linalg.LinAlgError:
        raise np.linalg.LinAlgError('a singular covariance has no density') from None
    stds = np.einsum('kaa->ka', factors)
    # Rows are scaled first, or the solver would choose its pivots by their units.
    whitened = np.linalg.solve(factors / stds[:, :, None], gaps.swapaxes(1, 2) / stds[:, :, None])
    log_peaks = -np.log(np.sqrt(2 * np.pi) * stds).sum(axis=1)
    return log_peaks[:, None] - (whitened**2).sum(axis=1) / 2
