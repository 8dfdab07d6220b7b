"""Small tools that every layer may use. Nothing here knows a model, a sensor or a tracker."""
