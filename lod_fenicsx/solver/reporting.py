"""Makes the report of a solve from the outcomes of its methods."""

from dataclasses import replace

from lod_fenicsx.report import Report
from lod_fenicsx.solver.review import Review
from lod_fenicsx.solver.solution import Attempt


def completed_report(plan: Report, attempt: Attempt, review: Review | None) -> Report:
    """Add to a planned report what the solve has done. A solve that has failed has no review."""
    lod, fine = attempt.lod, attempt.fine
    norms, jacobians = attempt.newton_history
    basis = attempt.reduced.basis if attempt.reduced else None
    if basis is not None:
        moved = " Unrelated loads have moved the solves to the LOD basis." * (plan.start != "basis")
        plan = replace(plan, layers=basis.problems.layers, reason=plan.reason + moved)
    start = plan.start if review is None else "basis" if lod or basis else "guess"
    is_in_basis = (lod and not fine) or (basis and (attempt.is_confirmed or not fine))
    converged = review is not None and not (fine and fine.failure)
    review = review or Review()
    estimate, check = review.estimate, review.check or fine
    return replace(
        plan,
        converged=converged,
        dofs={**plan.dofs, "coarse": plan.dofs["coarse"] + (lod.modes if lod else 0)},
        solve_in="basis" if is_in_basis else "fine",
        start=start,
        reason=f"{plan.reason} {attempt.handover}".strip(),
        interpolation=attempt.interpolation,
        learned_functions=attempt.learned_functions,
        cascade_errors=tuple(attempt.cascade_errors),
        newton_iterations=attempt.newton_iterations,
        residual_norms=tuple(norms),
        jacobians=jacobians,
        sweeps=fine.history.steps if fine else 0,
        sweep_errors=tuple(fine.history.errors) if fine else (),
        fallback=check.fallback if check else False,
        krylov_iterations=check.history.iterations if check else 0,
        checked=estimate is not None,
        estimated_error=estimate.error if estimate else None,
        estimated_flux_error=estimate.flux_error if estimate else None,
        linearization_error=review.linearization_error[0],
        relative_linearization_error=review.linearization_error[1],
    )
