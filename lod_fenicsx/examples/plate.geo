// The coarse mesh of plate.toml. To make it anew: gmsh -2 plate.geo
SetFactory("OpenCASCADE");
Rectangle(1) = {0, 0, 0, 60, 40};
Disk(2) = {30, 20, 0, 7};
BooleanDifference(3) = {Surface{1}; Delete;}{Surface{2}; Delete;};
Physical Surface("plate") = {3};
Physical Curve("hole") = Curve In BoundingBox{22, 12, -1, 38, 28, 1};
Mesh.MeshSizeMax = 5;
Mesh.MeshSizeFromCurvature = 16;
Mesh.ElementOrder = 2;  // a node in the middle of each edge carries the curve
