// The plate (0, 2) x (0, 1) with a hole of radius 1/4 in its middle, finer at the hole.
//   gmsh -2 plate_with_hole.geo
DefineConstant[size = 0.1];

Point(1) = {0, 0, 0, size};
Point(2) = {2, 0, 0, size};
Point(3) = {2, 1, 0, size};
Point(4) = {0, 1, 0, size};
Point(9) = {1, 0.5, 0};
For i In {1:4}
  Point(4 + i) = {1 + Cos(i * Pi / 2) / 4, 0.5 + Sin(i * Pi / 2) / 4, 0, size / 3};
EndFor
For i In {1:4}
  Line(i) = {i, i % 4 + 1};
  Circle(4 + i) = {4 + i, 9, 5 + i % 4};
EndFor
Curve Loop(1) = {1:4};
Curve Loop(2) = {5:8};
Plane Surface(1) = {1, 2};

Physical Curve("left", 1) = {4};
Physical Curve("right", 2) = {2};
Physical Curve("bottom", 3) = {1};
Physical Curve("top", 4) = {3};
Physical Curve("hole", 5) = {5:8};
Physical Surface("domain", 10) = {1};
