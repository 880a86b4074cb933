/* P1 functions on one simplex with VERTICES corners in a space of AXES coordinates. */

#define EACH_VERTEX(a) _Pragma("GCC unroll 8") for (int a = 0; a < VERTICES; a++)
#define EACH_POINT(q, RULE) _Pragma("GCC unroll 16") for (int q = 0; q < RULE##_POINTS; q++)

#ifndef scalar
#define scalar double /* the type of the numbers in a `vec` */
#endif

typedef struct { double at[AXES]; } place;
typedef struct { double weight, basis[VERTICES]; } point;

INLINE vec value_at(const point *q, const vec *corner) {
  vec sum = (scalar)q->basis[0] * corner[0];
  EACH_VERTEX(a) if (a) sum += (scalar)q->basis[a] * corner[a];
  return sum;
}

/* One component of the gradient. It is taken from differences, so a constant gives exactly 0. */
INLINE vec gradient_at(const double (*basis_gradient)[AXES], int axis, const vec *corner) {
  vec sum = V((scalar)-0.0);
  EACH_VERTEX(a) if (a) sum += (scalar)basis_gradient[a][axis] * (corner[a] - corner[0]);
  return sum;
}

/* The compiler drops this where an expression does not use x. */
INLINE place place_at(const point *q, const place *places, const int32_t *cell) {
  place x = {{0}};
  for (int axis = 0; axis < AXES; axis++)
    EACH_VERTEX(a) x.at[axis] += q->basis[a] * places[cell[a]].at[axis];
  return x;
}
