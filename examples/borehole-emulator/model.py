"""The borehole's flow, one run a call, as a slow simulator would give it."""

import math


def flow(rw, L, r, Tu, Hu, Tl, Hl, Kw):
    g = math.log(r / rw)
    return 2 * math.pi * Tu * (Hu - Hl) / (g * (1 + 2 * L * Tu / (g * rw**2 * Kw) + Tu / Tl))
