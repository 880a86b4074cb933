// Three unit squares: (-1, 1)^2 without the quadrant x > 0, y < 0.
//   gmsh -2 l_shape.geo
//   gmsh -2 l_shape.geo -setnumber size 0.03 -o fine.msh    (about 4,000 nodes)
DefineConstant[size = 0.06];

Point(1) = {0, -1, 0, size};
Point(2) = {0, 0, 0, size};
Point(3) = {1, 0, 0, size};
Point(4) = {1, 1, 0, size};
Point(5) = {-1, 1, 0, size};
Point(6) = {-1, -1, 0, size};
For i In {1:6}
  Line(i) = {i, i % 6 + 1};
EndFor
Curve Loop(1) = {1:6};
Plane Surface(1) = {1};

Physical Curve("outer", 1) = {3:6};
Physical Curve("notch", 2) = {1, 2};
Physical Surface("domain", 10) = {1};
