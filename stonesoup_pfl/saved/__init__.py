"""What a pickle holds in place of internal classes: plain values, under a version number.

A stored *form* has dicts, lists, arrays, and objects of Stone Soup's or of this package's public
classes. Each `save` and `load` spells out its keys, and takes none from a class. So an attribute
may be renamed, but a key may not: some keys are older names of what they hold.

    trackers       both kinds of tracker, with their tracks
    progress       a tracker's last scan
    ghost_memory   the recent scans and the suspects of a ghost resolver
    readers        the rows of a `TDOAReader`
    scans          where pickles find the form of a reader's scan, which is in `batch.scan`
    version1       turns what version 1 stored into the forms of version 2
    version2       turns those into the forms of version 3

To change a form: raise `support.versions.VERSION`, convert the last form to the new one as
`version2` does, and store samples with `tests/stored/make.py`.
"""
KEY = '_saved'  # of the stored form, among an object's other attributes
