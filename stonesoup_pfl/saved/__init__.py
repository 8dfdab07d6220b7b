"""What a pickle holds in place of internal classes: plain values, under a version number.

A stored form has dicts, lists, arrays, and objects of Stone Soup's or of this package's public
classes. Its keys are spelt out here, and not taken from the classes, so that those may change.

To change a form: raise `support.versions.VERSION`, convert the last form to the new one as
`version2` does, and store samples with `tests/stored/make.py`.
"""
from ..support.versions import Plain

KEY = '_saved'  # of the stored form, among an object's other attributes


def fields(value: object, names: tuple[str, ...]) -> Plain:
    return {name: getattr(value, name) for name in names}
