"""Stone Soup's states, detections, sensors and models as arrays. All of it is internal.

A Stone Soup object for each kernel would cost more than the arithmetic. So the components hand
each other two kinds of record:

    Beliefs   every potential object's existence and kernels
    Report    one sensor's detections in one scan, and where that sensor looked

Shapes use the letters of `stonesoup_pfl.core`.
"""
from ..support import old_names

old_names.serve(__name__)
