"""Tell a listener when numba compiles. If numba's events have changed, it is told nothing."""
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from functools import cache
from typing import Protocol


class Listener(Protocol):
    """`function` is the one that is being compiled, or None if the event names none."""

    def on_start(self, function: object) -> None: ...

    def on_end(self, function: object) -> None: ...


def _function_of(event: object) -> object:
    data = getattr(event, 'data', None)
    return data.get('dispatcher') if isinstance(data, dict) else None


@cache
def _installer() -> Callable[[str, Listener], AbstractContextManager]:
    """Import numba's events only when they are needed, since a release may have moved them."""
    from numba.core import event as events

    class Relay(events.Listener):
        def __init__(self, listener: Listener) -> None:
            self.listener = listener

        def on_start(self, event: object = None, *_: object, **__: object) -> None:
            self.listener.on_start(_function_of(event))

        def on_end(self, event: object = None, *_: object, **__: object) -> None:
            self.listener.on_end(_function_of(event))

    return lambda kind, listener: events.install_listener(kind, Relay(listener))


@contextmanager
def listening(kind: str, listener: Listener) -> Iterator[None]:
    """Within this, the listener gets numba's events of a kind, such as 'numba:compile'."""
    with ExitStack() as stack:
        with suppress(Exception):
            stack.enter_context(_installer()(kind, listener))
        yield
