"""From files to tracks: tables and times as people save them, loaders, settings, the pipeline."""


class InputError(ValueError):
    """A file or a setting is wrong. The message is one line, and names the cause."""
