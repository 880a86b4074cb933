/* GMRES solves in every lane of a pack, for advection and for systems. The linear solver is also
 * chosen here. */

#define KRYLOV_VECTORS 30

int64_t work_vectors(int64_t symmetric) { return symmetric ? 4 : 2 * KRYLOV_VECTORS + 3; }

INLINE pack root(pack a) {
  for (int lane = 0; lane < LANES * (int)PACK; lane++) a[lane] = sqrt(a[lane]);
  return a;
}

INLINE pack inner(const layout *s, const pack *weight, const pack *x, const pack *y) {
  pack sum[2] = {{0}};
  int64_t i = 0;
  for (; i + 1 < s->free; i += 2) sum[0] += weight[i] * x[i] * y[i], sum[1] += weight[i + 1] * x[i + 1] * y[i + 1];
  if (i < s->free) sum[0] += weight[i] * x[i] * y[i];
  return sum[0] + sum[1];
}

/* Returns what a block's residuals are divided by, so that floats can hold them. */
INLINE vec largest_residual(const step *p, int64_t block) {
  vec largest = {0};
  EACH_OF_FIELDS(f) largest = larger(largest, BY_FIELD(KIND(residual), f));
  return largest;
}

/* Writes the weights of a norm in which the goal is 1, whatever the fields' units. A field with no
 * residual yet is measured by what the first direction z, or its image w, does to it. */
INLINE void weigh(const step *p, int64_t first, const pack *z, const pack *w, pack *weight) {
  const layout *s = p->layout;
  pack moved[FIELDS] = {{0}}, inverse[FIELDS] = {{0}};
  real to_values = p->scale * s->mass[0] * p->norm_weight[0];
  if (FIELDS > 1) EACH_FREE(i) {
    pack value = to_values * z[i];
    OWN_FIELD(f, i) moved[f] += (1 / p->norm_weight[i]) * value * value + p->norm_weight[i] * w[i] * w[i];
  }
  EACH_OF_PACK(first) EACH_OF_FIELDS(f) {
    vec unit = 1 / largest_residual(p, block);
    vec scale = larger(unit * BY_FIELD(KIND(residual), f), v_sqrt(WIDEN(OF_PACK(moved[f]))));
    vec needed = p->progress->margin * larger(NUMBERS(FORCING) * scale, 0.5 * unit * BY_FIELD(TARGET, f));
    vec goal = larger(needed, (SINGLE ? 1e-6 : 1e-14) * scale);
    OF_PACK(inverse[f]) = NARROW(where(scale > 0, 1 / (goal * goal), V(0.0)));
  }
  EACH_FREE(i) weight[i] = p->norm_weight[i] * inverse[FIELD(i)];
}

/* Runs GMRES, preconditioned on the right. It never restarts, since Newton's next iteration does. */
APART void solve_general(const step *given, int64_t first, const vec *residuals, vec *corrections) {
  const step copy = *given, *p = &copy;
  const layout *s = p->layout;
  const pack *jacobian = p->jacobian + first / PACK * p->slots;
  pack *weight = p->work, h[KRYLOV_VECTORS][KRYLOV_VECTORS + 1], g[KRYLOV_VECTORS + 1];
  pack cosine[KRYLOV_VECTORS], sine[KRYLOV_VECTORS], scales[KRYLOV_VECTORS + 1];
#define BASIS(j) (weight + (2 * (j) + 1) * s->dofs) /* Times scales[j], these are orthonormal. */
#define DIRECTION(j) (weight + (2 * (j) + 2) * s->dofs)
  pack *r = BASIS(0);
  flags going = {0}, count = {0};
  double unit = sqrt(s->mass[0] * p->norm_weight[0]);
  EACH_OF_PACK(first) {
    mask unsolved = COUNTS(STATUS) == GOING;
    EACH_LANE going[block % PACK * LANES + lane] = unsolved[lane];
    vec inverse = where(unsolved, 1 / (unit * largest_residual(p, block)), V(0.0)), offset[FIELDS];
    EACH_OF_FIELDS(f) offset[f] = (SINGLE ? 1e-14 : 0) * unit * BY_FIELD(KIND(residual), f); /* See unit_residuals. */
    EACH_FREE(i) OF_PACK(r[i]) = NARROW(inverse * (OF_BLOCK(residuals)[i] + offset[FIELD(i)]));
  }
  int steps = 0;
  for (int j = 0; j < KRYLOV_VECTORS && some(going); j++, steps++) {
    pack *w = BASIS(j + 1), *column = h[j];
    precondition(p, BASIS(j), DIRECTION(j)), multiply(p, jacobian, DIRECTION(j), w);
    if (!j) weigh(p, first, DIRECTION(0), w, weight), g[0] = root(inner(s, weight, r, r)), scales[0] = 1 / g[0];
    for (int k = 0; k <= j; k++) {
      const pack *v = BASIS(k);
      pack along = scales[k] * inner(s, weight, v, w), factor = along * scales[k];
      EACH_FREE(i) w[i] -= factor * v[i];
      column[k] = scales[j] * along;
    }
    pack norm = root(inner(s, weight, w, w)), below = scales[j] * norm;
    scales[j + 1] = choose(norm > 0, 1 / norm, ZERO);
    for (int k = 0; k < j; k++) {
      pack turned = cosine[k] * column[k] + sine[k] * column[k + 1];
      column[k + 1] = cosine[k] * column[k + 1] - sine[k] * column[k], column[k] = turned;
    }
    pack length = root(column[j] * column[j] + below * below);
    cosine[j] = column[j] / length, sine[j] = below / length, column[j] = length;
    g[j + 1] = -sine[j] * g[j], g[j] *= cosine[j];
    count -= going, going &= magnitude(g[j + 1]) > 1;
  }
  pack *d = memset(r, 0, s->free * sizeof(pack));
  for (int j = steps - 1; j >= 0; j--) {
    flags used = count > j;
    pack y = choose(used, g[j] / h[j][j], ZERO), factor = y * scales[j];
    for (int k = 0; k < j; k++) g[k] -= choose(used, y * h[j][k], ZERO);
    EACH_FREE(i) d[i] += choose(used, factor * DIRECTION(j)[i], ZERO);
  }
  EACH_OF_PACK(first) {
    mask unsolved = COUNTS(STATUS) == GOING;
    vec size = p->scale * unit * largest_residual(p, block);
    EACH_FREE(i) OF_BLOCK(corrections)[i] = (vec)((mask)(size * WIDEN(OF_PACK(d[i]))) & unsolved);
    EACH_LANE {
      COUNTS(LINEAR_ITERATIONS)[lane] += count[block % PACK * LANES + lane];
      if (going[block % PACK * LANES + lane]) COUNTS(PRECISE)[lane] = 0;
    }
  }
}

/* Finds the Newton correction of every path that goes on. The others keep the zeros that they have. */
void solve(const step *p, const vec *residuals, vec *corrections) {
  for (int64_t first = 0, width; first < p->blocks; first += width) {
    int wanted = 0;
    width = p->tridiagonal && first + CHAINS <= p->blocks ? CHAINS : PACK;
    for (int64_t block = first; block < first + width && block < p->blocks; block++) wanted |= any(COUNTS(STATUS) == GOING);
    if (!wanted) continue;
    if (FIELDS == 1 && !SINGLE && p->tridiagonal && width == CHAINS) solve_tridiagonal(p, first, CHAINS, residuals, corrections);
    else if (FIELDS == 1 && !SINGLE && p->tridiagonal) solve_tridiagonal(p, first, 1, residuals, corrections);
    else if (FIELDS == 1 && p->symmetric) solve_symmetric(p, first, residuals, corrections);
    else solve_general(p, first, residuals, corrections);
  }
}

/* Multiplies by the Jacobian for PETSc's own use. It is the identity on the constrained dofs. */
void jacobian_times(const step *p, const vec *x, vec *out) {
  const layout *s = p->layout;
  pack *given = p->work, *product = given + s->dofs;
  EACH_BLOCK {
    memset(given, 0, s->dofs * sizeof(pack));
    EACH_FREE(i) OF_PACK(given[i]) = NARROW(OF_BLOCK(x)[i]);
    multiply(p, p->jacobian + block / PACK * p->slots, given, product);
    memcpy(OF_BLOCK(out), OF_BLOCK(x), s->dofs * sizeof(vec));
    EACH_FREE(i) OF_BLOCK(out)[i] = WIDEN(OF_PACK(product[i])) / p->scale;
  }
}
