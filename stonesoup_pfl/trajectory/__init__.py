"""Whole trajectories: one score for them, and the moves that raise it.

The filter finds objects, scan by scan. Here its tracks are revised with hindsight. A *hypothesis*
says which detections one object made. Its score is the log of how much likelier the data are with
that object than with all its detections as clutter, and the scores of several objects add up.

    recording   what is kept of each scan while the filter runs
    window      a run of scans as arrays, with `dynamics` for the motion and `births` for the prior
    score       a hypothesis' score, and its smoothed states
    sweeps      Reassign and Exchange: small changes to all trajectories in one pass
    joins       Join: make one trajectory of two
    seeds       a beam search outward from a detection or two
    search      grows a trajectory from such a seed, or extends it
    rebuild     Rebuild: free some trajectories' detections, and explain them anew
    regroup     Regroup: swap two trajectories' later detections on some sensors alone
    doubt       what the near-best explanations add to the best one's errors
    revision    all of that, window by window through a recording
    estimates   each object's states from birth to end

`GhostResolver` makes the same moves while the filter runs, over a fixed-lag window.

    memory      what it carries from scan to scan: the `recent` scans, and the `suspects`
    ghost_tests what one scan says of each track's fit, and of which tracks may be confused
    fixed_lag   one revision, under the tracker's `population` of births and silences
    succession  what that changes in the filter
    rivals      what the near-best explanations add to the tracks' errors

The filter's `review` of births is the search from seeds in a window of one scan. Its hypotheses
are gathered into new objects by `explanation`.
"""
