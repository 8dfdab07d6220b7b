"""Compiled numerics on plain arrays. Nothing here knows Stone Soup, or a sensor's class.

A *kernel* is one Gaussian of an object's mixture. A *pair* is a kernel and a detection that may
update it. An *edge* is an object and a detection: the sum of their pairs. Kernels of all objects
lie in one array, in which object j has those from `offsets[j]` up to `offsets[j + 1]`.

Shapes are written with these letters:

    n  state dimensions           d  dimensions that a sensor reads    z  measurement dimensions
    J  objects                    K  kernels, of all objects           M  detections
    P  (kernel, detection) pairs  E  (object, detection) edges         N  particles of a pair
    G  groups of sensors          R  reports of a scan

Working arrays put the batch on the last axis, as in (d, d, P), so that inner loops run along it
and vectorise. Stored kernels put it first, as in (K, n, n), so that they are cheap to move.

Updates work in whitened coordinates. A kernel N(m, L L') is the standard normal in u, where
x = m + L u. On the `axes` that a sensor reads, m is called its *centre* and L its *factor*.
Residuals are multiplied by a *whitener*, so that the measurement noise is standard normal too.
`periodic` marks the rows of a measurement that are angles.

The modules, by job. `flow` and `association` are the method, and the best place to start.

    measure        geometry, field_of_view; differences, for a model without a Jacobian
    linearise      expansion, quadratics, refitting
    pair           gating; particles, for kernels without a covariance
    update         flow, importance; fused, which does both in one loop
    associate      association, loops, marginals
    keep mixtures  mixture, reduction, resampling, redrawing, truncation
    start objects  births, screening, packing, duplicates
    run reports    routine, which chains the above while every update is nearly linear
    trajectories   gaussians, smoothing, lives, beam, evidence
    revise         sweep, which runs reassign and exchange on lanes, part_table and
                   local_assignment
    group clicks   clustering
    arithmetic     linalg, vectors, sorting
    compile        jit, cache, numba_dispatch, numba_pipeline, numba_events

The code has plain loops where NumPy would have one expression, because numba compiles them far
sooner. An index is wrapped in `np.uintp` to spare the check for a negative one. A result whose
length is unknown is made as long as it could be, and cut at the end.
"""
