"""Bundles and the store that holds them."""
