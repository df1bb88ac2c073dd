"""What rounding does to a computed number, for all the solvers that must allow for it."""

import sys

EPSILON = sys.float_info.epsilon
#: A factorization's rounding errors in a row stay below this share of its diagonal entry.
ROW_ERROR = 1e-14
#: A sum over a mesh is rounding error if it is below this share of the terms that cancel in it.
NOISE = 1e-11
#: The least relative difference that we try to resolve. It stands one digit above the noise.
LEAST_ERROR = 1e-10
#: A pass from the true residual gains several digits. If so many fail, the contrast is too high.
MOST_PASSES = 6


def loose_share(components: int) -> float:
    """By what share factors raise their diagonal, if some cells take no part.

    What is left of a local problem can then fall into pieces that nothing holds. Those of a body
    can also turn about a single node, so that the whole problem is singular.
    """
    return 1e-11 if components == 1 else 1e-8
