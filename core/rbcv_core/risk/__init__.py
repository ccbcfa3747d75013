"""Probabilities, quantiles and CVaR: the statistics of a threshold.

`search.py` finds where the rare side of a threshold lies, and `sampler.py` puts draws there; `preparation.py` leads
both. `sample.py` bounds a probability from those draws, `statistics.py` derives the rest from that, and `estimator.py`
makes the rounds. With a bank, `bank.py` and `lines.py` turn a probability into a mean instead.
"""
