"""Measurements read from CSV, TSV, plain lists and xlsx, as people save them."""

from rbcv_core.readers.reading import Groups, read_column, read_groups

__all__ = ["Groups", "read_column", "read_groups"]
