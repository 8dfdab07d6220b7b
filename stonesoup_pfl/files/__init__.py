"""Files as people save them, and outputs that are never left damaged."""


class InputError(ValueError):
    """A file or a setting is wrong. The message is one line, and names the cause."""
