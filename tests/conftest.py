import gc


def pytest_collection_finish(session):
    """The libraries' objects live to the end, and searching them for garbage slows every test."""
    gc.freeze()
    gc.set_threshold(50_000, 20, 100)
