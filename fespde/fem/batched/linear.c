/* Solving J d = r in every lane at once. A lane's result depends on that lane alone. */

#define EACH_FREE(i) for (int64_t i = 0; i < s->free; i++)

/* Row i of a matrix of scalars, times a field. Two sums, to overlap the additions. */
INLINE vec row_times(const int32_t *start, const int32_t *column, const double *value, int64_t i,
                     const vec *x) {
  vec even = {0}, odd = {0};
  int32_t k = start[i], end = start[i + 1];
  for (; k + 1 < end; k += 2) even += value[k] * x[column[k]], odd += value[k + 1] * x[column[k + 1]];
  if (k < end) even += value[k] * x[column[k]];
  return even + odd;
}

/* Thomas's algorithm. Edge i joins nodes i and i + 1, and comes i-th among the edges' slots. */
static void solve_tridiagonal(const step_system *s, const vec *jacobian, const vec *r, vec *d,
                              vec *ratio) {
  const vec *edge = jacobian + s->nodes;
  vec pivot = jacobian[0], y = r[0];
  for (int64_t i = 0; i + 1 < s->free; i++) {
    vec inverse = 1 / pivot;
    ratio[i] = edge[i] * inverse, d[i] = y * inverse;
    pivot = jacobian[i + 1] - edge[i] * edge[i] * inverse, y = r[i + 1] - ratio[i] * y;
  }
  vec next = d[s->free - 1] = y / pivot;
  for (int64_t i = s->free - 2; i >= 0; i--) d[i] = next = d[i] - ratio[i] * next;
}

/* z = K^-1 r by the shared factor, or by the diagonal; returns r . z.
 * Lanes in which the drift outweighs K use their own diagonal. */
static vec precondition(const step_system *s, const vec *jacobian, mask stiff, const vec *r, vec *z) {
  if (s->pivot) {
    EACH_FREE(k)
      z[s->pivot[k]] = r[s->pivot[k]] - row_times(s->lower_start, s->lower_column, s->lower, k, z);
    for (int64_t k = s->free - 1; k >= 0; k--)
      z[s->pivot[k]] = s->inverse_diagonal[k] * z[s->pivot[k]] -
                       row_times(s->upper_start, s->upper_column, s->upper, k, z);
  } else {
    EACH_FREE(i) z[i] = s->inverse_diagonal[i] * r[i];
  }
  if (any(stiff)) EACH_FREE(i) z[i] = where(stiff, r[i] / v_abs(jacobian[i]), z[i]);
  vec product = {0};
  EACH_FREE(i) product += r[i] * z[i];
  return product;
}

/* q = J p; returns p . q. */
static vec multiply(const step_system *s, const vec *jacobian, const vec *p, vec *q) {
  vec product = {0};
  EACH_FREE(i) {
    vec sum = {0};
    for (int32_t k = s->row_start[i]; k < s->row_start[i + 1]; k++)
      sum += jacobian[s->slot[k]] * p[s->column[k]];
    q[i] = sum, product += sum * p[i];
  }
  return product;
}

/* Conjugate gradients in the `active` lanes, until each residual's norm is below its `goal`.
 * Overwrites r; the three fields of `work` must be zero at the constrained nodes. */
static mask solve_iteratively(const step_system *s, const vec *jacobian, mask active, vec goal,
                              vec *r, vec *d, vec *work) {
  vec *p = work, *z = work + s->nodes; /* z also holds J p, since they are never needed together */
  mask stiff = {0}, count = {0};
  EACH_FREE(i) stiff |= jacobian[i] > 4 * s->slot_constant[i];
  stiff &= active;
  vec rz = precondition(s, jacobian, stiff, r, p);
  for (int64_t iteration = 0; iteration < 100 + 2 * s->free; iteration++) {
    vec curvature = multiply(s, jacobian, p, z), squares = {0};
    /* Outside the theory J may be indefinite. The first direction still leads downhill. */
    mask convex = curvature > 0;
    vec length = where(active, where(convex, rz / curvature, V(iteration ? 0.0 : 1.0)), V(0.0));
    EACH_FREE(i) {
      if (!iteration) d[i] = V(0.0);
      d[i] += length * p[i];
      r[i] -= length * z[i], squares += r[i] * r[i];
    }
    count -= active;
    active &= convex & (squares > goal * goal);
    if (!any(active)) break;
    vec next = precondition(s, jacobian, stiff, r, z), turn = where(active, next / rz, V(0.0));
    EACH_FREE(i) p[i] = z[i] + turn * p[i];
    rz = next;
  }
  return count;
}
