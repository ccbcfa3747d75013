"""Posterior means, as ratios of integrals over the standard draws."""
