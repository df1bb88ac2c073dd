"""The linear problems on patches."""
