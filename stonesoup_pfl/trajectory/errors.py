"""A search tries states that are far from any object, where a user's model need not work."""
from collections.abc import Iterator
from contextlib import contextmanager


class ModelFailure(Exception):
    """A model could not be evaluated at a state. Its cause is the model's own error."""


@contextmanager
def models_may_fail() -> Iterator[None]:
    """Turn a model's error into a `ModelFailure`.

    Wrap nothing but the call of the model, so that no other error is mistaken for one.
    """
    try:
        yield
    except (ArithmeticError, LookupError, ValueError) as error:
        raise ModelFailure(str(error)) from error
