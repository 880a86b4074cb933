/* Solving J d = r in every lane at once. A lane's result depends on that lane alone. */

/* Thomas's algorithm. Edge i joins nodes i and i + 1, and comes i-th among the edges' slots. */
INLINE void solve_tridiagonal(const step_system *s, const rvec *jacobian, const rvec *r, rvec *d,
                              rvec *ratio) {
  const rvec *edge = jacobian + s->nodes;
  rvec pivot = jacobian[0], y = r[0];
  for (int64_t i = 0; i + 1 < s->free; i++) {
    rvec e = edge[i], inverse = 1 / pivot, q = e * inverse;
    ratio[i] = q, d[i] = y * inverse;
    pivot = jacobian[i + 1] - e * e * inverse, y = r[i + 1] - q * y;
  }
  rvec next = d[s->free - 1] = y / pivot;
  for (int64_t i = s->free - 2; i >= 0; i--) d[i] = next = d[i] - ratio[i] * next;
}

/* z = D^-1 L^-1 r, leaving out D^-1; returns r . K^-1 r. */
INLINE vec forward(const step_system *s, const rvec *r, rvec *z) {
  rvec product = {0};
  int64_t k = 0;
  EACH_FREE(i) {
    rvec y = r[i];
    for (int64_t stop = s->lower_start[i + 1]; k < stop; k++) y -= s->lower[k] * z[s->lower_column[k]];
    z[i] = y, product += s->inverse_diagonal[i] * y * y;
  }
  return WIDEN(product);
}

/* z = L^-T D^-1 z and p = keep z + turn p. */
INLINE void backward(const step_system *s, rvec *z, rvec keep, rvec turn, rvec *p) {
  int64_t k = s->upper_start[s->free] - 1;
  for (int64_t i = s->free - 1; i >= 0; i--) {
    rvec y = s->inverse_diagonal[i] * z[i];
    for (int64_t stop = s->upper_start[i]; k >= stop; k--) y -= s->upper[k] * z[s->upper_column[k]];
    z[i] = y, p[i] = keep * y + turn * p[i];
  }
}

/* Turn p towards the preconditioned r; returns their product. All paths share the factor of K,
 * but for the `stiff` ones, where the drift outweighs K: those use their Jacobian's diagonal. */
INLINE vec next_direction(const step_system *s, const rvec *jacobian, mask active, mask stiff,
                          vec last, const rvec *r, rvec *z, rvec *p) {
  vec product = where(stiff, V(0.0), forward(s, r, z));
  if (any(stiff)) EACH_FREE(i) product += where(stiff, v_abs(WIDEN(r[i] * r[i] / jacobian[i])), V(0.0));
  vec turn = where(active, product / last, V(0.0));
  backward(s, z, NARROW(where(stiff, V(0.0), V(1.0))), NARROW(turn), p);
  if (any(stiff)) EACH_FREE(i) p[i] += NARROW(where(stiff, WIDEN(r[i]) / v_abs(WIDEN(jacobian[i])), V(0.0)));
  return product;
}

/* q = J p; returns p . q. */
INLINE vec multiply(const step_system *s, const rvec *jacobian, const rvec *p, rvec *q) {
  rvec product = {0};
  int64_t k = 0;
  EACH_FREE(i) {
    rvec sum = {0};
    for (int64_t stop = s->row_start[i + 1]; k < stop; k++) sum += jacobian[s->slot[k]] * p[s->column[k]];
    q[i] = sum, product += sum * p[i];
  }
  return WIDEN(product);
}

/* Conjugate gradients in the `active` lanes, until each residual's norm is below its `goal`.
 * Overwrites r; p must be zero at the constrained nodes. Returns the iterations. */
INLINE mask solve_iteratively(const step_system *s, const rvec *jacobian, mask active, vec goal,
                              rvec *r, rvec *d, rvec *p, rvec *z) {
  mask stiff = {0}, count = {0};
  EACH_FREE(i) {
    stiff |= WIDEN(jacobian[i]) > 4 * s->scale * s->slot_constant[i];
    d[i] = p[i] = (rvec){0};
  }
  stiff &= active;
  vec product = V(INFINITY);
  for (int64_t iteration = 0; any(active) && iteration < 100 + 2 * s->free; iteration++) {
    product = next_direction(s, jacobian, active, stiff, product, r, z, p);
    vec curvature = multiply(s, jacobian, p, z); /* z now holds J p */
    /* Outside the theory J may be indefinite. The first direction still leads downhill. */
    mask convex = curvature > 0;
    vec along = where(convex, product / curvature, V(iteration ? 0.0 : 1.0));
    rvec length = NARROW(where(active, along, V(0.0))), squares = {0};
    EACH_FREE(i) {
      rvec left = r[i] - length * z[i];
      d[i] += length * p[i], r[i] = left, squares += left * left;
    }
    count -= active;
    active &= convex & (WIDEN(squares) > goal * goal);
  }
  return count;
}
