"""Simplex meshes with named parts: made, read and refined."""
