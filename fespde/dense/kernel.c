/* One step of an SODE, one path to a lane. States are laid out [component][path].
 *
 * Generated code in front of this file defines
 *   N, M, POLES, GROUP, ROUND_OFF, UNDERFLOW     sizes, and the floor of a residual
 *   drift, scales, denominators, jacobian, noise   each (t, x, w, out); only noise reads w
 *   ORDER, STARTS, DIAGONALS, COLUMNS              the pattern of the LU factors
 *
 * GROUP vectors go through Newton's method side by side, to hide the latency of its divisions. */

#define EACH(i, count) for (int i = 0; i < (count); i++)

/* `rows` vectors from the columns `first` onward of an array that is `paths` wide. */
INLINE void load(vec *to, const double *from, int rows, int64_t first, int64_t paths) {
  if (first + LANES <= paths) EACH(i, rows) to[i] = *(const vec *)(from + i * paths + first);
  else EACH(i, rows) EACH_LANE to[i][lane] = first + lane < paths ? from[i * paths + first + lane] : 0;
}

INLINE void store(double *to, const vec *from, int64_t first, int64_t paths) {
  if (first + LANES <= paths) EACH(i, N) *(vec *)(to + i * paths + first) = from[i];
  else EACH(i, N) EACH_LANE if (first + lane < paths) to[i * paths + first + lane] = from[i][lane];
}

INLINE vec largest(const vec *x) {
  vec norm = v_abs(x[0]);
  for (int i = 1; i < N; i++) norm = v_max(norm, v_abs(x[i]));
  return norm;
}

/* From time `start` to `end`. Returns how many paths it left at their old state, listed in `hard`.
 * effort = {all Newton iterations, the most on one path}; `matrix` has room for the LU factors. */
#define STEP                                                                              \
  int64_t step(double *state, int64_t paths, double tau, int64_t *hard, int64_t *effort, \
               vec *restrict matrix, double tolerance, int64_t limit,                     \
               const double *increments, double start, double end)

#ifndef IMPLICIT

/* Explicit Euler; if TAMED, with b / (1 + tau |b|) for b. */
STEP {
  for (int64_t first = 0; first < paths; first += LANES) {
    vec x[N], w[M], b[N], kick[N], factor = V(tau);
    load(x, state, N, first, paths), load(w, increments, M, first, paths);
    drift(start, x, w, b), noise(start, x, w, kick);
    if (TAMED) {
      vec unit = largest(b) + UNDERFLOW, squares = V(0.0); /* the unit keeps |b|^2 in range */
      if (N > 1) EACH(i, N) squares += (b[i] / unit) * (b[i] / unit);
      if (N > 1) unit *= v_sqrt(squares);
      factor /= 1 + tau * unit;
    }
    EACH(i, N) x[i] += factor * b[i] + kick[i];
    store(state, x, first, paths);
  }
  return 0;
}

#else

/* Overwrite f with the solution d of (I - tau J) d = f, where `a` holds J in the factors' pattern.
 *
 * No pivoting: when tau L_b < 1 the matrix has a positive definite symmetric part, and so has
 * every Schur complement, so no pivot vanishes. Growth can only slow Newton's method, which is
 * judged by its residual; a path that it gives up is solved again with pivoting. */
INLINE void solve(vec *restrict a, double tau, vec *restrict f) {
  vec row[N];
  EACH(k, N) {
    int i = ORDER[k];
    for (int e = STARTS[k]; e < STARTS[k + 1]; e++) row[COLUMNS[e]] = -tau * a[e];
    row[k] += 1;
    for (int e = STARTS[k]; e < DIAGONALS[k]; e++) {
      int p = COLUMNS[e];
      vec multiple = row[p];
      for (int u = DIAGONALS[p] + 1; u < STARTS[p + 1]; u++) row[COLUMNS[u]] -= multiple * a[u];
      f[i] -= multiple * f[ORDER[p]];
    }
    vec inverse = 1 / row[k];
    for (int e = DIAGONALS[k] + 1; e < STARTS[k + 1]; e++) a[e] = inverse * row[COLUMNS[e]];
    f[i] *= inverse;
  }
  for (int k = N - 2; k >= 0; k--)
    for (int e = DIAGONALS[k] + 1; e < STARTS[k + 1]; e++)
      f[ORDER[k]] -= a[e] * f[ORDER[COLUMNS[e]]];
}

typedef struct {
  vec old[N], known[N], y[N], f[N], sides[POLES + 1], first, norm;
  mask going, solved;
} iterate;

/* Set f = y - tau b(y) - known, and return the largest of its entries that are above round-off. */
INLINE vec residual(iterate *it, double end, double tau) {
  vec b[N], scale[N], above[N], sides[POLES + 1];
  drift(end, it->y, 0, b), scales(end, it->y, 0, scale), denominators(end, it->y, 0, sides);
  EACH(i, N) {
    vec f = it->f[i] = it->y[i] - it->known[i] - tau * b[i];
    vec floor = ROUND_OFF * (v_abs(it->y[i]) + v_abs(it->known[i]) + tau * scale[i]) + UNDERFLOW;
    above[i] = where((v_abs(f) < floor) & (floor < V(INFINITY)), V(0.0), f);
  }
  vec norm = largest(above);
  EACH(i, POLES) norm = where(sides[i] * it->sides[i] < 0, V(INFINITY), norm);
  return norm;
}

/* Backward Euler by plain Newton, which gives a path up as soon as its residual fails to fall. */
STEP {
  int64_t count = 0, most = 0;
  mask iterations = {0}, lane_number;
  EACH_LANE lane_number[lane] = lane;
  for (int64_t first = 0; first < paths; first += GROUP * LANES) {
    iterate group[GROUP];
    mask going = {0}, failed = {0};
    EACH(g, GROUP) {
      iterate *it = group + g;
      vec w[M];
      load(it->old, state, N, first + g * LANES, paths);
      load(w, increments, M, first + g * LANES, paths);
      noise(start, it->old, w, it->known), denominators(end, it->old, 0, it->sides);
      EACH(i, N) it->y[i] = it->old[i], it->known[i] += it->old[i];
      it->first = it->norm = residual(it, end, tau);
      it->solved = (it->norm == 0) | (lane_number >= paths - first - g * LANES);
      going |= it->going = ~it->solved;
    }
    for (int64_t iteration = 1; iteration <= limit && any(going); iteration++) {
      going = (mask){0};
      most = iteration > most ? iteration : most;
      EACH(g, GROUP) {
        iterate *it = group + g;
        jacobian(end, it->y, 0, matrix);
        solve(matrix, tau, it->f);
        EACH(i, N) it->y[i] = where(it->going, it->y[i] - it->f[i], it->y[i]);
        iterations -= it->going;
        vec norm = residual(it, end, tau), size = largest(it->y);
        it->solved |= it->going & (norm <= tolerance * where(size < it->first, size, it->first)) &
                      v_finite(norm);
        going |= it->going &= ~it->solved & (norm < it->norm);
        it->norm = norm;
      }
    }
    EACH(g, GROUP) {
      iterate *it = group + g;
      EACH(i, N) it->y[i] = where(it->solved, it->y[i], it->old[i]);
      store(state, it->y, first + g * LANES, paths);
      failed |= ~it->solved;
    }
    if (any(failed))
      EACH(g, GROUP) EACH_LANE if (!group[g].solved[lane]) hard[count++] = first + g * LANES + lane;
  }
  effort[0] = 0, effort[1] = most;
  EACH_LANE effort[0] += iterations[lane];
  return count;
}

#endif
