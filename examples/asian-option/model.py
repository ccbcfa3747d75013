"""Asian calls on a stock whose logarithm is stepped by Euler's method."""

import numpy as np

SPOT, RATE, MATURITY = 100.0, 0.05, 1.0


def payoffs(strike, vol, w):
    """One row for each sample: `strike` and `vol` have shape (n,), and `w` has shape (n, steps)."""
    dt = MATURITY / w.shape[1]
    steps = (RATE - vol[:, None] ** 2 / 2) * dt + vol[:, None] * np.sqrt(dt) * w
    log_prices = np.log(SPOT) + steps.cumsum(axis=1)
    discount = np.exp(-RATE * MATURITY)
    return {
        "arithmetic": discount * np.maximum(np.exp(log_prices).mean(axis=1) - strike, 0),
        "geometric": discount * np.maximum(np.exp(log_prices.mean(axis=1)) - strike, 0),
    }
