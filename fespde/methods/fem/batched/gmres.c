/* GMRES in every lane of a block, for advection and for systems; and the choice of a solver. */

#define KRYLOV_VECTORS 30

int64_t work_vectors(int64_t symmetric) { return symmetric ? 4 : 2 * KRYLOV_VECTORS + 3; }

INLINE void precondition(const step *p, const vec *r, vec *z) {
  forward(p, (const pack *)r, (pack *)z), backward(p, (pack *)z, ZERO, ZERO, 0);
  memset(z + p->layout->free, 0, (p->layout->dofs - p->layout->free) * sizeof(vec));
}

INLINE vec inner(const layout *s, const vec *weight, const vec *x, const vec *y) {
  vec sum[2] = {{0}};
  int64_t i = 0;
  for (; i + 1 < s->free; i += 2) sum[0] += weight[i] * x[i] * y[i], sum[1] += weight[i + 1] * x[i + 1] * y[i + 1];
  return sum[0] + sum[1] + (i < s->free ? weight[i] * x[i] * y[i] : V(0.0));
}

/* The weights of a norm in which the goal is 1, whatever the fields' units. A field with no
 * residual yet is measured by what the first direction z, or its image w, does to it. */
INLINE void weigh(const step *p, int64_t block, const vec *z, const vec *w, vec *weight) {
  const layout *s = p->layout;
  vec moved[FIELDS] = {{0}}, inverse[FIELDS];
  if (FIELDS > 1) EACH_FREE(i) moved[FIELD(i)] += s->mass[i] * z[i] * z[i] + s->inverse_mass[i] * w[i] * w[i];
  EACH_OF_FIELDS(f) {
    vec scale = larger(BY_FIELD(KIND(residual), f), v_sqrt(moved[f]));
    vec goal = larger(larger(NUMBERS(FORCING), V(1e-14)) * scale, 0.5 * BY_FIELD(TARGET, f));
    inverse[f] = where(scale > 0, 1 / (goal * goal), V(0.0));
  }
  EACH_FREE(i) weight[i] = s->inverse_mass[i] * inverse[FIELD(i)];
}

/* Preconditioned on the right. There is no restart: Newton's next iteration is one. */
APART void solve_general(const step *given, int64_t block, const vec *r, vec *d) {
  const step copy = *given, *p = &copy;
  const layout *s = p->layout;
  const pack *jacobian = p->jacobian + block * p->slots;
  vec *weight = (vec *)p->work, h[KRYLOV_VECTORS][KRYLOV_VECTORS + 1], g[KRYLOV_VECTORS + 1];
  vec cosine[KRYLOV_VECTORS], sine[KRYLOV_VECTORS], scales[KRYLOV_VECTORS + 1];
#define BASIS(j) ((j) ? weight + 2 * (j) * s->dofs : r) /* orthonormal when times scales[j] */
#define DIRECTION(j) (weight + (2 * (j) + 1) * s->dofs)
  mask going = COUNTS(STATUS) == GOING, count = {0};
  int steps = 0;
  for (int j = 0; j < KRYLOV_VECTORS && any(going); j++, steps++) {
    vec *w = weight + 2 * (j + 1) * s->dofs, *column = h[j];
    precondition(p, BASIS(j), DIRECTION(j)), multiply(p, jacobian, (const pack *)DIRECTION(j), (pack *)w);
    if (!j) weigh(p, block, DIRECTION(0), w, weight), g[0] = v_sqrt(inner(s, weight, r, r)), scales[0] = 1 / g[0];
    for (int k = 0; k <= j; k++) {
      const vec *v = BASIS(k);
      vec along = scales[k] * inner(s, weight, v, w), factor = along * scales[k];
      EACH_FREE(i) w[i] -= factor * v[i];
      column[k] = scales[j] * along;
    }
    vec norm = v_sqrt(inner(s, weight, w, w)), below = scales[j] * norm;
    scales[j + 1] = where(norm > 0, 1 / norm, V(0.0));
    for (int k = 0; k < j; k++) {
      vec turned = cosine[k] * column[k] + sine[k] * column[k + 1];
      column[k + 1] = cosine[k] * column[k + 1] - sine[k] * column[k], column[k] = turned;
    }
    vec length = v_sqrt(column[j] * column[j] + below * below);
    cosine[j] = column[j] / length, sine[j] = below / length, column[j] = length;
    g[j + 1] = -sine[j] * g[j], g[j] *= cosine[j];
    count -= going, going &= v_abs(g[j + 1]) > 1;
  }
  memset(d, 0, s->free * sizeof(vec));
  for (int j = steps - 1; j >= 0; j--) {
    mask used = count > j;
    vec y = where(used, g[j] / h[j][j], V(0.0)), factor = y * scales[j];
    for (int k = 0; k < j; k++) g[k] -= where(used, y * h[j][k], V(0.0));
    EACH_FREE(i) d[i] += (vec)((mask)(factor * DIRECTION(j)[i]) & used);
  }
  COUNTS(LINEAR_ITERATIONS) += count, COUNTS(PRECISE) &= ~going;
}

/* The Newton correction of every path that goes on; the others keep the zeros that they have. */
void solve(const step *p, const vec *residuals, vec *corrections) {
  const layout *s = p->layout;
  for (int64_t first = 0, width; first < p->blocks; first += width) {
    int wanted = 0;
    width = p->tridiagonal && first + CHAINS <= p->blocks ? CHAINS : PACK;
    for (int64_t block = first; block < first + width && block < p->blocks; block++) wanted |= any(COUNTS(STATUS) == GOING);
    if (!wanted) continue;
    if (FIELDS == 1 && !SINGLE && p->tridiagonal && width == CHAINS) solve_tridiagonal(p, first, CHAINS, residuals, corrections);
    else if (FIELDS == 1 && !SINGLE && p->tridiagonal) solve_tridiagonal(p, first, 1, residuals, corrections);
    else if (FIELDS == 1 && p->symmetric) solve_symmetric(p, first, residuals, corrections);
    else if (!SINGLE) solve_general(p, first, residuals + first * s->dofs, corrections + first * s->dofs);
  }
}

/* For PETSc's own use of the Jacobian. It is the identity on the constrained degrees of freedom. */
void jacobian_times(const step *p, const vec *x, vec *out) {
  const layout *s = p->layout;
  pack *given = p->work, *product = given + s->dofs;
  EACH_BLOCK {
    memset(given, 0, s->dofs * sizeof(pack));
    EACH_FREE(i) ((rvec *)(given + i))[block % PACK] = NARROW(OF_BLOCK(x)[i]);
    multiply(p, p->jacobian + block / PACK * p->slots, given, product);
    memcpy(OF_BLOCK(out), OF_BLOCK(x), s->dofs * sizeof(vec));
    EACH_FREE(i) OF_BLOCK(out)[i] = WIDEN(((rvec *)(product + i))[block % PACK]) / p->scale;
  }
}
