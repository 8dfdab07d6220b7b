"""Stone Soup's states, detections, sensors and models as arrays. All of it is internal.

A Stone Soup object for each kernel would cost more than the arithmetic. So the components hand
each other two records: `Beliefs`, which has every potential object's existence and kernels, and
`Report`, which has one sensor's detections in one scan. Shapes use the letters of `core`.

States:

    beliefs        `Beliefs`, from Stone Soup's states and back
    hypotheses     the hypotheses in a track's states, which are built on first use
    state_kinds    moments in the form of a square-root, information or ensemble state
    peaks          the likeliest kernel of a mixture whose mean lies between its peaks
    cells          a uniform density as a grid of Gaussians

Detections, in the order in which they pass through:

    scan           the set that a reader yields, held as arrays
    routing        which sensor made each detection
    measurements   a *part*: detections that share a sensor, a model and a time
    report         one sensor's parts in a scan, and the probability of detection
    family         parts that can be evaluated in one call
    pairs          kernels paired with detections, and the gate that chooses them

Sensors:

    poses          where a sensor was at a scan
    coverage       its field of view
    clutter        the density of its false alarms; `clutter_model` finds that of a stock model

Measurement models:

    models         chooses a model's batch form, and caches it
    model_base     what a batch model offers; `model_kinds` has one class for each kind
    stack          several batch models as one

Motion:

    motion         a transition model over one interval
    moves          a different interval for each kernel
    modes          kernels under a switching model
    decay          the process noise of the Singer and Ornstein-Uhlenbeck models

For any of a user's objects:

    calling        calls a function of a state on many states
    fingerprint    compares objects by their content
"""
from ..support import old_names

old_names.serve(__name__)
