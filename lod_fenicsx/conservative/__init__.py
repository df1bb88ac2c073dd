"""The flux that balances every fine cell, for transport and particle tracking."""
