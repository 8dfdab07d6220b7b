"""Pickles of a scan name this module and its `load`, so both must stay."""
from ..batch.scan import load

__all__ = ['load']
