"""Measures whether a model's intervals and error bounds hold."""
