"""Fits the parameters and fields of a case to observations."""
