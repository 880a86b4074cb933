/* P1 functions on one simplex with VERTICES corners in a space of AXES coordinates. */

#define EACH_VERTEX(a) _Pragma("GCC unroll 4") for (int a = 0; a < VERTICES; a++)
#define EACH_POINT(q, RULE) _Pragma("GCC unroll 16") for (int q = 0; q < RULE##_POINTS; q++)

typedef struct { double at[AXES]; } place;
typedef struct { double weight, basis[VERTICES]; } point;

INLINE vec value_at(const point *q, const vec *corner) {
  vec sum = q->basis[0] * corner[0];
  EACH_VERTEX(a) if (a) sum += q->basis[a] * corner[a];
  return sum;
}

/* The compiler drops this where an expression does not use x. */
INLINE place place_at(const point *q, const place *places, const int32_t *cell) {
  place x = {{0}};
  for (int axis = 0; axis < AXES; axis++)
    EACH_VERTEX(a) x.at[axis] += q->basis[a] * places[cell[a]].at[axis];
  return x;
}
