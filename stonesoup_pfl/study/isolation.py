"""Keep one run from affecting another, through global generators or through threads."""
import random
import threading
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

#: Unseeded stock components hold these. A copy would no longer follow the seed.
GLOBAL_GENERATORS = (np.random.mtrand._rand, random.random.__self__)  # type: ignore[attr-defined]
SIMULATION, TRACKING = 2, 3
_turn = threading.RLock()


def global_generator(index: int) -> object:
    return GLOBAL_GENERATORS[index]


@contextmanager
def seeded(seed: int, stream: int) -> Iterator[None]:
    """Seed the global generators, and then put them back. Threads take turns.

    The seed is mixed first, so that they repeat no component that was given it as it is.
    """
    numpys, pythons = GLOBAL_GENERATORS
    with _turn:
        before = numpys.get_state(), pythons.getstate()
        mixed = np.random.SeedSequence([seed, stream]).generate_state(5)
        numpys.seed(mixed[:4])
        pythons.seed(int(mixed[4]))
        try:
            yield
        finally:
            numpys.set_state(before[0])
            pythons.setstate(before[1])
