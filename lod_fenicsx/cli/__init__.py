"""The `lod-fenicsx` command."""
