"""Simplex meshes with named parts: prepared, read and refined."""
