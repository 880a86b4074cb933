// The unit disc about the origin.
//   gmsh -2 disc.geo
SetFactory("OpenCASCADE");
DefineConstant[size = 0.1];
Mesh.MeshSizeMin = size;
Mesh.MeshSizeMax = size;

Disk(1) = {0, 0, 0, 1};

Physical Curve("rim", 1) = {1};
Physical Surface("domain", 10) = {1};
