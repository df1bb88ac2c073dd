"""Chooses among the three methods, runs them, and reports. Every kind of run uses this."""
