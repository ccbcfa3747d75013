"""Failure probabilities on standard problems: rbcv alone, and beside OpenTURNS."""
