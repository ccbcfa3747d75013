"""Probabilities, quantiles and CVaR: the statistics of a threshold.

`search.py` finds where the rare side of a threshold lies, and `sampler.py` puts draws there. `sample.py` bounds a
probability from those draws, `statistics.py` derives the rest from that, and `estimator.py` makes the rounds.
"""
