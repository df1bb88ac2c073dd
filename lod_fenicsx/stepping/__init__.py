"""Time steps: d/dt S(u; v) + F(u; v) = 0."""
