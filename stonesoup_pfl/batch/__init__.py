"""The arrays that components hand to each other, and the work on them. All of it is internal.

Three things travel through a scan:

    Beliefs      every potential object's existence and kernels
    Report       one sensor's detections in one scan, and where that sensor looked
    Evaluation   how well each object explains each detection of a report

Shapes use the letters of `stonesoup_pfl.core`. `docs/architecture.md` is the map.
"""
from ..saved import old_names

old_names.serve(__name__)
