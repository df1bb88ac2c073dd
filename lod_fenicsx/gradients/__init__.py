"""Derivatives of quantities by the data of a problem, from adjoint and forward linear solves."""
