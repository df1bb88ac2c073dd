"""The paper's method: the Localized Orthogonal Decomposition of Verfürth, arXiv:1907.01883.

In the paper's order, read `interpolation`, `linearization`, `correctors`, `basis`, `galerkin`,
`linearization_error`, `indicator` and `bases`. docs/architecture.md maps each formula to its place.
"""
