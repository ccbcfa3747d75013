"""Control-variate banks."""
