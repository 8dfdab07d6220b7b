"""Feeders, which stand between a reader and the tracker, or between the tracker and a writer."""
