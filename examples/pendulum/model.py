"""A damped pendulum, let go from rest and stepped by the classical Runge-Kutta method."""

import numpy as np

GRAVITY = 9.81
READINGS, INTERVAL, STEPS = 40, 0.1, 4  # An angle is read every 0.1 s, after four steps.


def swing(start, length, damping):
    """Each argument has shape (n,). Fixed steps keep a row's value independent of the other rows."""

    def slope(state):
        angle, speed = state
        return np.array([speed, -damping * speed - GRAVITY / length * np.sin(angle)])

    state, h, angles = np.array([start, np.zeros_like(start)]), INTERVAL / STEPS, []
    for _ in range(READINGS):
        for _ in range(STEPS):
            k1 = slope(state)
            k2 = slope(state + h / 2 * k1)
            k3 = slope(state + h / 2 * k2)
            k4 = slope(state + h * k3)
            state = state + h / 6 * (k1 + 2 * k2 + 2 * k3 + k4)
        angles.append(state[0])
    energy = (length * state[1]) ** 2 / 2 + GRAVITY * length * (1 - np.cos(state[0]))
    return {"angle": np.column_stack(angles), "energy": energy}
