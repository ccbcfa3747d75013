import json
import math
import tomllib
from pathlib import Path

import numpy as np
from scipy.stats import norm

from rbcv_offline.examples import example_path

DATA = Path(__file__).parents[1] / "data"
ROOT = Path(__file__).parents[2]

SMALL_BANK = {"training": 32, "held_out": 8, "replicate_samples": 256, "calibration_samples": 512}
SMALL_BANK |= {"smooth": False}  # Kinks and jumps then test direct sampling. Smoothing has tests of its own.


def reference(name):
    return json.loads((DATA / f"{name}.json").read_text())


def example(name):
    """Without its banks for tails, which take most of a build."""
    return {key: value for key, value in tomllib.loads(example_path(name).read_text()).items() if key != "risk"}


def formula(expression, parameters=None, random=None, name="model", **tables):
    return {
        "name": name,
        "parameters": {"p": {"min": 1, "max": 2}} if parameters is None else parameters,
        "random": {"w": {"law": "normal"}} if random is None else random,
        "model": {"kind": "formula", "outputs": {"y": expression}},
        "bank": SMALL_BANK,
        **tables,
    }


def decay(times, **output):
    """curve = exp(-k t) for k uniform on [0, p], whose mean is `decay_mean`; and the scalar `rate` = k."""
    parameters = {"p": {"min": 1, "max": 2}, "t": {"min": 0.1, "max": 4, "size": len(times), "default": list(times)}}
    spec = formula("", parameters, {"k": {"law": "uniform", "min": 0, "max": "p"}}, name="decay")
    spec["model"]["outputs"] = {"curve": {"expression": "exp(-k * t)", "unit": "g", **output}, "rate": "k"}
    return spec


def decay_mean(p, t):
    return -np.expm1(-p * np.asarray(t)) / (p * np.asarray(t))


def square(conductivity=1, boundaries=None, source=1, step=0.125, parameters=None, random=None, **tables):
    """A diffusion problem on the unit square; its output is the integral of u."""
    region = {"rectangles": [{"x": [0, 1], "y": [0, 1]}], "conductivity": conductivity, "source": source}
    model = {
        "kind": "diffusion",
        "mesh": {"step": step},
        "regions": {"all": region},
        "boundaries": boundaries or {"outline": {"segments": [{}], "dirichlet": 0}},
        "outputs": {"total": {"region": "all"}},
        "estimate_model_error": False,
    }
    head = {"name": "square", "parameters": parameters or {}, "random": random or {}}
    return {**head, "model": model, "bank": SMALL_BANK, **tables}


def bar(conductivity, joint, random, span=(0.5, 0.625), **tables):
    """Unit flux through a bar with a joint. Its end's temperature is the integral of 1 / conductivity, on any mesh."""
    ends = {"left": {"segments": [{"x": 0}], "dirichlet": 0}, "right": {"segments": [{"x": 1}], "flux": 1}}
    spec = square(conductivity, ends, source=0, random=random, **tables)
    spec["model"]["regions"]["joint"] = {"rectangles": [{"x": list(span), "y": [0, 1]}], "conductivity": joint}
    spec["model"]["outputs"] = {"end": {"boundary": "right"}}
    return spec


def black_scholes(strike, vol):
    d = (math.log(100 / strike) + 0.05 + vol**2 / 2) / vol
    return 100 * norm.cdf(d) - strike * math.exp(-0.05) * norm.cdf(d - vol)


def agrees(answer, value, std_error=0.0):
    """Within the interval plus four of the reference's standard errors."""
    return answer.interval.lower - 4 * std_error <= value <= answer.interval.upper + 4 * std_error
