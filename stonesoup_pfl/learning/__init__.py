"""Fit a tracker's model to its detections, by raising one objective.

The objective is the log probability of the detections and of their likeliest associations, with
the states integrated out. Weak priors are added, and each optional part of the model pays a
penalty. `_learning_loop.py` revises the associations and fits the parameters in turn.

    parameters  what is learnt, with its priors and penalties
    explained   a stretch of scans, with the trajectories that were found in it
    paths       the term for what the trajectories' detections measure
    presence    the term for births, ends, detections, misses and false alarms
    objective   their sum
    dispersion  the factor on the penalties, where errors last
    fitting     the parameters that maximise it, and the optional parts that earn their penalty
    site        errors that all objects share: clocks, positions, the speed, and biases
    sharing     errors that pairs share through their receivers

Arrival times are judged before they are tracked.

    fixes       each ping's place, and which of its arrivals are echoes
    echoes      the noise of the arrivals, from those fixes

Tests of fit use the rest.

    monitored   what a `FitMonitor` keeps of a run, with the `silences` in it
    series      whether detections that no track took lie along a curve
"""
