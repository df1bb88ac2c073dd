"""When the reduced solves of a series move to the paper's basis, and when they leave it again."""

from contextlib import suppress

from lod_fenicsx.errors import ConvergenceError, InputError
from lod_fenicsx.lod.basis import Basis
from lod_fenicsx.reduced.learner import Learner
from lod_fenicsx.reduced.novelty import Novelty
from lod_fenicsx.runtime.progress import Stopwatch, log
from lod_fenicsx.solver.paper import PaperMethod

# A reduced solve in the basis saves this share of a fine solve.
_SAVING = 0.5
# For a tolerance below this, nearly every solve in a basis of one layer would need a check. Each
# further layer allows a tenth as much.
_FINEST_TOLERANCE = 0.05


class Move:
    """Builds a basis once it would have paid for the unrelated loads so far. It is collective.

    A basis that has been of no use for as long again is dropped, and not tried a second time.
    """

    def __init__(self, paper: PaperMethod, watch: Stopwatch) -> None:
        self._setup, self._bases, self._watch = paper.setup, paper.bases, watch
        self._is_allowed = paper.setup.method.start != "guess"

    def basis_for(self, novelty: Novelty, learner: Learner) -> Basis | None:
        """Return the basis of the next reduced solve, or None for the hat functions."""
        if self._setup.method.iterates:
            return self._bases.basis
        if not learner.suits_the_data():
            novelty.discount(0.0)
            return None
        if not (self._is_allowed and novelty.unrelated * _SAVING >= self._cost()):
            return learner.basis
        layers = self._setup.first_layers
        if learner.basis is None and learner.tolerance >= _FINEST_TOLERANCE / 10 ** (layers - 1):
            with self._watch.stage("basis"), suppress(ConvergenceError, InputError):
                if problems := self._setup.problems_with(layers):
                    log.info("Moving to the LOD basis, since the loads are unrelated.")
                    basis = Basis.build(problems, self._bases.first_linearization(), False)
                    novelty.discount(0.0)
                    return basis
        self._is_allowed = False
        return None

    def _cost(self) -> float:
        """Return about how many fine solves take as long as a basis. The divisor is measured."""
        return 2 + self._setup.work(self._setup.first_layers) / 250
