"""The error of the fine mesh: how far its solution is from that of the differential equation."""
