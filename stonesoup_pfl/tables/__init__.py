"""Read and write files as people have them. Nothing here knows a tracker.

A file becomes text (`text`), records (`records`), and a `Table` of named columns (`headers`,
`cells`). A `Source` is a recording's two tables, with their `times` and `receivers`. `delays` and
`arrivals` check its rows and sort them into scans.
"""


class InputError(ValueError):
    """A file or a setting is wrong. The message is one line, and names the cause."""
