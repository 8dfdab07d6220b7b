"""What a pickle holds in place of internal classes: plain values, under a version number.

A stored form has dicts, lists, arrays, and objects of Stone Soup's or of this package's public
classes. Its keys are spelt out here, and not taken from the classes, so that those may change.

To change a form: raise `VERSION`, convert the last form to the new one as `version2` does, and
store samples with `tests/stored/make.py`.
"""
from typing import Any

VERSION = 3
KEY = '_saved'  # of the stored form, among an object's other attributes

Plain = dict[str, Any]


def check_version(form: Plain) -> Plain:
    if form['version'] > VERSION:
        raise ValueError(f'this was saved in version {form["version"]} of the format, and only '
                         f'those up to {VERSION} are known: upgrade stonesoup-pfl')
    return form


def fields(value: object, names: tuple[str, ...]) -> Plain:
    return {name: getattr(value, name) for name in names}
