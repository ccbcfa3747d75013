"""Sobol indices: their coverage on generated problems, and their cost beside other libraries."""
