"""The control-variate estimator and its intervals."""
