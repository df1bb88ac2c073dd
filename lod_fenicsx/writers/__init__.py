"""Writes results: ParaView files, tables and pictures, in a folder that is never half new."""
