"""Side-by-side timings and long studies. Run from the repository's root: `python -m benchmarks`."""
