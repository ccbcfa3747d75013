"""Building on models that run a user's code or call a user's server."""
