"""Requests and answers, the same in Python and over HTTP. Nothing here imports numerics."""
