"""Three jobs that compare a model with its detections. None of them runs a tracker.

**The objective and its fit.** Learning raises one objective, as EM does. `_learning_loop.py`
revises the associations under fixed parameters, and `fitting` then fits the parameters to those
associations. Start at `objective`, which has the equation.

    parameters        what is learnt, with its prior and its penalties
    stretches         consecutive scans, with the trajectories that were found in them
    objective         the sum of the prior and of these three terms:
    measurement_term  the values that the trajectories' detections measured
    life_term         the trajectories' births, detections, misses and ends
    clutter_term      the false alarms
    fitting           the parameters that maximise it, and the choice of optional parts
    motion            between the parameters and a `SwitchingTransitionModel`
    sharing           noise that pairs of receivers have in common
    dispersion        the factor on the penalties, where errors are correlated in time
    site              calibration of the clocks, the receivers' positions and the speed

**The fixes of pings.** A ping is one sound, with a time of arrival at each of several receivers.
Its fix is the place that those arrivals give by themselves.

    fixes             each ping's fix, and which of its arrivals are echoes
    echoes            the noise of the arrivals, from the residuals of the fixes
    ambiguity         a second place that gives the same delays
    condensing        a few arrivals that stand for all of a large ping

**Tests of fit.** `FitMonitor` and the tracker's check of its model are built on these.

    monitored         a sample of a run, with its tracks' residuals
    audibility        where that sample's tracks were silent
    series            whether detections that belong to no track lie along a curve
"""
