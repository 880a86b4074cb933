// The interval (0, 1), with cells that grow tenfold from left to right.
//   gmsh -1 interval.geo
DefineConstant[size = 0.05];

Point(1) = {0, 0, 0, size / 10};
Point(2) = {1, 0, 0, size};
Line(1) = {1, 2};

Physical Point("left", 1) = {1};
Physical Point("right", 2) = {2};
Physical Curve("domain", 10) = {1};
