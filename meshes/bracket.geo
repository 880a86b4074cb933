// An angle bracket: two legs of 2 x 1 x 1/2, with a bore of radius 1/4 through the lower one.
//   gmsh -3 bracket.geo
SetFactory("OpenCASCADE");
DefineConstant[size = 0.17];
Mesh.MeshSizeMax = size;
Mesh.MeshSizeFromCurvature = 2.5 / size;

Box(1) = {0, 0, 0, 2, 1, 2};
Box(2) = {0.5, -1, 0.5, 2, 3, 2};
Cylinder(3) = {1.4, 0.5, -1, 0, 0, 2, 0.25};
BooleanDifference(4) = {Volume{1}; Delete;}{Volume{2, 3}; Delete;};

e = 0.01;
wall() = Surface In BoundingBox{-e, -e, -e, e, 1 + e, 2 + e};
bore() = Surface In BoundingBox{1.1, 0.2, -e, 1.7, 0.8, 0.5 + e};
free() = Surface{:};
free() -= {wall(), bore()};

Physical Surface("wall", 1) = {wall()};
Physical Surface("bore", 2) = {bore()};
Physical Surface("free", 3) = {free()};
Physical Volume("domain", 10) = {4};
