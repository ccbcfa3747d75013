"""Probabilities, quantiles and CVaR: the statistics of a threshold.

`search.py` and `reading.py` find where the rare side of a threshold lies, `sampler.py` puts draws there, and
`preparation.py` leads them. `sample.py` bounds a probability from those draws, `statistics.py` derives the rest from
that, and `estimator.py` makes the rounds. For a smooth output, `lines.py` and `bank.py` turn a probability into a mean.
"""
