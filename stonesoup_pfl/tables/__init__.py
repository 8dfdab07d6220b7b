"""Read and write files as people have them. Nothing here knows a tracker.

A recording is two delimited files: the measurements, and the receivers. The modules, by job:

From bytes to named columns
    `text` decodes a file, `records` splits its lines into cells, and `table` finds the header and
    reads columns of names or numbers. `headers` knows the names of columns, and `cell_text` knows
    missing values and equal names.
From columns to a recording
    `times` reads times, and `receivers` reads positions, which `degrees` converts to metres.
    `source` holds both files once they are parsed.
From a recording to scans
    `loading` applies the settings, and has the checks that all formats share. `rows` is the base
    class of the two formats, which sort the usable rows into scans:

    - `delays` loads time differences of arrival. `repeats` finds those that are given twice.
    - `arrivals` loads arrival times. `pings` groups them, and `clocks` says why that failed.

    `sounds` converts the first format to the second.
Writing
    `output` replaces a file only once its new content is complete.
"""


class InputError(ValueError):
    """A file or a setting is wrong. The message is one line, and names the cause."""
