"""Linear problems on a box of voxels, without a mesh and without a stored matrix."""
