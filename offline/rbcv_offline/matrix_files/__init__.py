"""Reads the matrices and vectors that finite-element codes export."""

from rbcv_offline.matrix_files.reading import read_matrix, read_rows, read_vector

__all__ = ["read_matrix", "read_rows", "read_vector"]
