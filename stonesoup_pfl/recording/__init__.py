"""From a recording and its settings to tracks: learning, the tracker, outputs and diagnosis."""
