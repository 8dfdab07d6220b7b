"""The `stonesoup-pfl` command.

    main       its arguments, and one line for whatever goes wrong
    track      `track`, which calls `track_recording` and prints a summary
    demo       `demo`, with `demo_lake` for its recording of arrival times
    benchmark  `benchmark`, which runs a study
    waiting    progress bars

Each subcommand is the function of its name, in the module of its name.
"""
