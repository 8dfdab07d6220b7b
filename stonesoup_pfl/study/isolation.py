"""Keep one run from affecting another through the global random generators.

Stock components that are given no seed draw from numpy's or Python's global generator. A study
seeds both, once for a run's simulation and again for its tracking.
"""
import random
import threading
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

#: Unseeded stock components hold these. A copy would no longer follow the seed.
GLOBAL_GENERATORS = (np.random.mtrand._rand, random.random.__self__)  # type: ignore[attr-defined]
# Streams of random numbers for one seed. The scenarios take 0 and 1 for truths and sensors.
SIMULATION_STREAM = 2
TRACKING_STREAM = 3
_generators_lock = threading.RLock()


def global_generator(index: int) -> object:
    """Return this process's generator. A pickled job calls this, so that it gets no copy."""
    return GLOBAL_GENERATORS[index]


@contextmanager
def seeded(seed: int, stream: int) -> Iterator[None]:
    """Seed the global generators, and then put them back. Threads take turns.

    The seed is mixed first, so that their draws differ from those of a component that is given it.
    """
    numpy_generator, python_generator = GLOBAL_GENERATORS
    with _generators_lock:
        numpy_state = numpy_generator.get_state()
        python_state = python_generator.getstate()
        mixed = np.random.SeedSequence([seed, stream]).generate_state(5)
        numpy_generator.seed(mixed[:4])
        python_generator.seed(int(mixed[4]))
        try:
            yield
        finally:
            numpy_generator.set_state(numpy_state)
            python_generator.setstate(python_state)
