"""Whole trajectories: one score for them, and the moves that raise it.

The filter finds objects, scan by scan. Here its tracks are revised with hindsight, as in
multiple-hypothesis tracking. These words are used throughout:

    hypothesis          the detections that one object made. It *holds* those detections.
    score               the log likelihood ratio of a hypothesis, against its detections all being
                        clutter
    trajectory          a hypothesis with its score and its smoothed states
    global hypothesis   trajectories that share no detection. Its score is the sum of theirs.
    alternative         a global hypothesis that the search met, and that scores less than the best
    window              the run of scans that is being revised
    node                a time in the window at which trajectories have states
    part                the detections of one report that share a time and a measurement model
    origin              an object that is known before the window. A trajectory either continues
                        an origin, or is born.

The model and the score:

    records, priors, population, dynamics   the scans, and how objects start, end and move
    window                                  all of those as arrays
    hypothesis, score, iterated_smoother    one hypothesis, and its trajectory
    global_hypothesis                       several, and changes to them

The moves:

    sweeps      Reassign and Exchange: small changes to all trajectories, in one pass through time
    joins       Join: make one trajectory of two
    search      Extend: grow a trajectory at its ends, or from a detection by way of `seeds`
    rebuild     Rebuild: free some trajectories' detections, and search them anew
    regroup     Regroup: swap two trajectories' later detections, on some sensors alone

`track_offline` revises a whole recording:

    recorder    keeps each scan while the filter runs, with the filter's associations
    revision    makes the moves, one window after another
    uncertainty finds what the alternatives add to the errors of the best trajectories
    estimates   gives each object's states from birth to end

`GhostResolver` revises a fixed-lag window while the filter runs:

    memory          is what it carries from scan to scan: the `recent` scans and the `suspects`
    ghost_tests     finds the tracks that fit badly, or that may have been confused
    fixed_lag       makes one revision
    correction      passes the result on to the filter
    alternatives    finds what the alternatives add to the errors of the tracks

The filter's `review` of births searches from `seeds` in a window of one scan, and gathers the
hypotheses that it finds into `new_objects`.
"""
