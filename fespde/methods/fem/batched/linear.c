/* Solving J d = r in every lane at once. A lane's result depends on that lane alone. */

typedef real pack __attribute__((vector_size(sizeof(real) * LANES * PACK), aligned(4), may_alias));
typedef __typeof__(_Generic((real)0, float: (int32_t)0, double: (int64_t)0)) flag;
typedef flag flags __attribute__((vector_size(sizeof(pack))));
#define ZERO ((pack){0})

INLINE pack choose(flags condition, pack yes, pack no) {
  return (pack)((condition & (flags)yes) | (~condition & (flags)no));
}

INLINE pack size(pack a) { return choose(a < 0, -a, a); }

INLINE int some(flags condition) {
  int found = 0;
  for (int lane = 0; lane < LANES * (int)PACK; lane++) found |= condition[lane] != 0;
  return found;
}

/* Thomas's algorithm. Edge i joins nodes i and i + 1, and comes i-th among the edges' slots. */
INLINE void solve_tridiagonal(const step_system *s, const pack *jacobian, const pack *r, pack *d,
                              pack *ratio) {
  const pack *edge = jacobian + s->nodes;
  pack pivot = jacobian[0], y = r[0];
  for (int64_t i = 0; i + 1 < s->free; i++) {
    pack e = edge[i], inverse = 1 / pivot, q = e * inverse;
    ratio[i] = q, d[i] = y * inverse;
    pivot = jacobian[i + 1] - e * e * inverse, y = r[i + 1] - q * y;
  }
  pack next = d[s->free - 1] = y / pivot;
  for (int64_t i = s->free - 2; i >= 0; i--) d[i] = next = d[i] - ratio[i] * next;
}

/* z = D^-1 L^-1 r, leaving out D^-1; returns r . K^-1 r. */
INLINE pack forward(const step_system *s, const pack *r, pack *z) {
  pack product = {0};
  int64_t k = 0;
  EACH_FREE(i) {
    pack y = r[i];
    for (int64_t stop = s->lower_start[i + 1]; k < stop; k++) y -= s->lower[k] * z[s->lower_column[k]];
    z[i] = y, product += s->inverse_diagonal[i] * y * y;
  }
  return product;
}

/* z = L^-T D^-1 z and p = keep z + turn p. */
INLINE void backward(const step_system *s, pack *z, pack keep, pack turn, pack *p) {
  int64_t k = s->upper_start[s->free] - 1;
  for (int64_t i = s->free - 1; i >= 0; i--) {
    pack y = s->inverse_diagonal[i] * z[i];
    for (int64_t stop = s->upper_start[i]; k >= stop; k--) y -= s->upper[k] * z[s->upper_column[k]];
    z[i] = y, p[i] = keep * y + turn * p[i];
  }
}

/* Turn p towards the preconditioned r; returns their product. All paths share the factor of K,
 * but for the `stiff` ones, where the drift outweighs K: those use their Jacobian's diagonal. */
INLINE pack next_direction(const step_system *s, const pack *jacobian, flags active, flags stiff,
                           pack last, const pack *r, pack *z, pack *p) {
  pack product = choose(stiff, ZERO, forward(s, r, z));
  if (some(stiff)) EACH_FREE(i) product += choose(stiff, r[i] * r[i] / size(jacobian[i]), ZERO);
  pack turn = choose(active, product / last, ZERO);
  backward(s, z, choose(stiff, ZERO, ZERO + 1), turn, p);
  if (some(stiff)) EACH_FREE(i) p[i] += choose(stiff, r[i] / size(jacobian[i]), ZERO);
  return product;
}

/* q = J p; returns p . q. */
INLINE pack multiply(const step_system *s, const pack *jacobian, const pack *p, pack *q) {
  pack product = {0};
  int64_t k = 0;
  EACH_FREE(i) {
    pack sum = {0};
    for (int64_t stop = s->row_start[i + 1]; k < stop; k++) sum += jacobian[s->slot[k]] * p[s->column[k]];
    q[i] = sum, product += sum * p[i];
  }
  return product;
}

/* Conjugate gradients in the `active` lanes, until each residual's norm is below its `goal`.
 * Overwrites r; p must be zero at the constrained nodes. Returns the iterations. */
INLINE flags solve_iteratively(const step_system *s, const pack *jacobian, flags active, pack goal,
                               pack *r, pack *d, pack *p, pack *z) {
  flags stiff = {0}, count = {0};
  if (!some(active)) return count;
  EACH_FREE(i) {
    stiff |= jacobian[i] > (real)(4 * s->scale * s->slot_constant[i]);
    d[i] = p[i] = ZERO;
  }
  stiff &= active;
  pack product = ZERO + INFINITY;
  for (int64_t iteration = 0; some(active) && iteration < 100 + 2 * s->free; iteration++) {
    product = next_direction(s, jacobian, active, stiff, product, r, z, p);
    pack curvature = multiply(s, jacobian, p, z); /* z now holds J p */
    /* Outside the theory J may be indefinite. The first direction still leads downhill. */
    flags convex = curvature > 0;
    pack along = choose(convex, product / curvature, ZERO + (real)!iteration);
    pack length = choose(active, along, ZERO), squares = {0};
    EACH_FREE(i) {
      pack left = r[i] - length * z[i];
      d[i] += length * p[i], r[i] = left, squares += left * left;
    }
    count -= active;
    active &= convex & (squares > goal * goal);
  }
  return count;
}
