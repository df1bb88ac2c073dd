"""The multiscale basis (id - Q_m)V_H, and what is done with it."""
