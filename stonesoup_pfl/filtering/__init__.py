"""The steps of the paper's scan, on the arrays of `batch`. The components call them.

The scan as a whole:

    iteration     reads scans from a detector
    progress      holds the scan that is under way
    timing        finds which of its detections are simultaneous
    schedule      makes its reports, and puts them in order

New objects:

    birth_plan    holds what the whole scan says of births, from the next three
    undetected    keeps the intensity of the objects that no sensor has detected yet
    crowding      finds scans with far more detections than the model allows for
    screen        gates the births, on `screen_cells` with the quadratics of `screen_grid`
    births        builds a new object from a detection, on the `tiles` of the birth density
    duplicates    joins two potential objects that are one

One report:

    splitting     splits the kernels on which the sensor is too far from linear
    candidates    pairs kernels with detections, through `pairwise` if times or models differ
    evaluation    computes the messages, and the beliefs that follow from them
    marginals     keeps the association probabilities
    routine       does all that in one compiled loop, where a Kalman update is enough

Tracks:

    declaration   turns likely objects into Stone Soup tracks, each with its `history`
    tags          makes one track of each tag's objects

One object outside a tracker:

    lattice       cuts a wide Gaussian into small ones
    outcomes      mixes its updates under several hypotheses into one state
"""
