"""The builder: from a spec to a bundle."""
