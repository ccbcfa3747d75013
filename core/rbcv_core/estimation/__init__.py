"""The estimator. A round goes one way: `planning`, `terms` (draw and evaluate), `summary`, `diagnostics`; then
`estimator` decides whether to stop.

It works on many *cases* at once: each entry of an output, at each point of a surface. Arrays have the shape
(draws, cases, components) for an integrand's values, (draws, cases, moments) for moments, and (cases,) for results.
"""
