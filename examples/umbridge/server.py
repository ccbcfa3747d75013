"""A cantilever beam behind the `umbridge` package, on port 4242 or the one given."""

import functools
import sys

import umbridge
from aiohttp import web


class Beam(umbridge.Model):
    """Takes [length] and [load, stiffness]; returns [tip deflection, root moment]."""

    def get_input_sizes(self, config):
        return [1, 2]

    def get_output_sizes(self, config):
        return [2]

    def supports_evaluate(self):
        return True

    def __call__(self, parameters, config):
        [length], [load, stiffness] = parameters
        return [[load * length**3 / (3 * stiffness), load * length]]


# umbridge listens on every interface and has no setting for it; this keeps the example on loopback.
web.run_app = functools.partial(web.run_app, host="127.0.0.1")
umbridge.serve_models([Beam("forward")], int(sys.argv[1]) if len(sys.argv) > 1 else 4242)
