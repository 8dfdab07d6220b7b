"""Compiled numerics on plain arrays. Nothing here knows Stone Soup, or a kind of sensor.

Shapes are written with these letters:

    n  state dimensions           d  dimensions that a sensor reads    z  measurement dimensions
    J  objects                    K  kernels, of all objects           M  detections
    P  (kernel, detection) pairs  E  (object, detection) edges         N  particles of a pair
    G  groups of sensors

Working arrays put the batch on the last axis, as in (d, d, P), so that inner loops run along it
and vectorise. Stored kernels put it first, as in (K, n, n), so that they are cheap to move.

Updates work in whitened coordinates. A kernel N(m, L L') is the standard normal in u, where
x = m + L u, and residuals are scaled so that the measurement noise is standard normal too.
"""
