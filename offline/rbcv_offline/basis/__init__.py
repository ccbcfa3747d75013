"""Affine systems and their certified reduced bases."""
