"""The levels of rounding error that all solvers allow for."""

import sys

EPSILON = sys.float_info.epsilon
#: A factorization's rounding errors in a row stay below this share of its diagonal entry.
ROW_ERROR = 1e-14
#: A sum over a mesh is rounding error if it is below this share of the terms that cancel in it.
NOISE = 1e-11
#: The least relative difference that the solvers try to resolve, one digit above the noise.
LEAST_ERROR = 1e-10
#: The most restarts of a linear solve from its true residual. Each gains several digits, so
#: a solve that needs more has too high a contrast.
MOST_PASSES = 6


def loose_share(components: int) -> float:
    """Return the share by which a factorization raises its diagonal if some cells are inactive.

    The active cells of a local problem can fall into pieces without a fixed node. The pieces of
    an elastic body can also turn about a single node, so that the whole problem is singular.
    """
    return 1e-11 if components == 1 else 1e-8
