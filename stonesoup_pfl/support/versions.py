"""The version of the forms that pickles hold. `stonesoup_pfl.saved` says how to change one."""
from typing import Any

VERSION = 3

#: A *form*: what is saved of an object, as a dictionary of plain values.
Plain = dict[str, Any]


def check_version(form: Plain) -> Plain:
    """Return the form, unless a later release saved it."""
    if form['version'] > VERSION:
        raise ValueError(f'this was saved in version {form["version"]} of the format, and only '
                         f'those up to {VERSION} are known: upgrade stonesoup-pfl')
    return form
