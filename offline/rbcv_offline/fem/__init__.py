"""Finite elements: from a diffusion spec to an affine system."""
