"""What rounding does to a computed number, for all the solvers that must allow for it."""

import sys

EPSILON = sys.float_info.epsilon
#: A factorization's rounding errors in a row stay below this share of its diagonal entry.
ROW_ERROR = 1e-14
#: A sum over a mesh is rounding error if it is below this share of the terms that cancel in it.
NOISE = 1e-11
#: The least relative difference that we try to resolve. It stands one digit above the noise.
LEAST_ERROR = 1e-10
