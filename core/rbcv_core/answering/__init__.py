"""Turns requests about one bundle into tasks for the estimator, and its outcomes into answers."""

from rbcv_core.answering.answerer import Answerer

__all__ = ["Answerer"]
