"""From a recording's files to its tracks, as `track_recording` and `stonesoup-pfl track` do it.

A recording is of one of two kinds. With *delays*, each pair of receivers is a sensor, and its rows
are put into scans. With *pings*, the arrival times of one emission are one detection at its own
time, and may carry the *tag* of their source. A *site* is the receivers, their clocks and the
speed of the signal.

Start at `pipeline.track_recording`. It takes these steps, with these modules.

1. Read the settings, and parse the files.

    settings        the typed record of the settings, and what follows from them
    setting_checks  the check of each kind of value
    settings_file   the YAML text of the settings
    spelling        match the names in the settings to those in the files

2. Learn the settings that were left out.

    learning        which keys are held and which are learnt, and the result
    first_guess     complete settings to start from, by `delay_guesses` or `ping_guesses`
    training_sets   the part of the recording that each iteration of learning tracks
    parameters      settings as the `Parameters` of learning, and back
    rounding        numbers with few digits

3. Build a reader and a tracker.

    assembly        the reader, the feeders and the tracker that settings ask for
    reader_rows     the rows that a reader has loaded
    curved_bounds   bounds on the true height, for receivers in degrees
    ping_fixes      each ping's place from its arrivals alone, and which arrivals are outliers
    aided_fixes     the same with the help of a track, where a ping alone leaves it open
    ping_scans      pings as scans of detections

4. Track, and write the outputs.

    run             filter the scans, and revise the tracks if the settings ask for it
    by_tag          make one run for each tag (`tag_run`), perhaps in several processes
    located         which rows of the tracks file have a position
    finishing       trim and drop finished tracks
    ping_file       the file with a row for each ping

5. Warn if the model does not fit.

    diagnosis       the symptoms of a bad fit
    causes          the search for their cause
    site_faults     wrong clocks, positions or speed as that cause
"""
