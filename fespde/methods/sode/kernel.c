/* One step of an SODE, one path to a lane. States are laid out [component][path].
 *
 * Generated code in front of this file defines
 *   N, M, POLES, UNTESTED, SMALL, TAMED            counts and switches
 *   ROUND_OFF, UNDERFLOW                           the floor of a residual
 *   drift, scales, denominators, jacobian, noise   each (t, x, w, out); only noise reads w
 *   ORDER, STARTS, DIAGONALS, COLUMNS              the pattern of the LU factors */

/* Unrolled, a small system's tables fold away and its vectors stay in registers. */
#if SMALL
#define RANGE(i, from, to) _Pragma("GCC unroll 8") for (int i = (from); i < (to); i++)
#else
#define RANGE(i, from, to) for (int i = (from); i < (to); i++)
#endif
#define EACH(i, count) RANGE(i, 0, count)

/* `rows` vectors from the columns `first` onward of an array that is `paths` wide. */
INLINE void load(vec *to, const double *from, int rows, int64_t first, int64_t paths) {
  from += first;
  if (first + LANES <= paths) EACH(i, rows) to[i] = *(const vec *)(from + i * paths);
  else EACH(i, rows) EACH_LANE to[i][lane] = first + lane < paths ? from[i * paths + lane] : 0;
}

INLINE void store(double *to, const vec *from, int64_t first, int64_t paths) {
  if (first + LANES <= paths) EACH(i, N) *(vec *)(to + i * paths + first) = from[i];
  else EACH(i, N) EACH_LANE if (first + lane < paths) to[i * paths + first + lane] = from[i][lane];
}

INLINE vec largest(const vec *x) {
  vec norm = v_abs(x[0]);
  RANGE(i, 1, N) norm = v_max(norm, v_abs(x[i]));
  return norm;
}

/* From times[0] to times[1]. Returns how many paths it left at their old state, listed in `hard`.
 * effort = {all Newton iterations, the most on one path}; `matrix` has room for the LU factors. */
#define STEP                                                                                    \
  int64_t step(double *state, int64_t paths, const double *times, double tau, double tolerance, \
               int64_t limit, int64_t *hard, int64_t *effort, vec *restrict matrix,             \
               const double *increments)

#ifndef IMPLICIT

/* Explicit Euler; if TAMED, with b / (1 + tau |b|) for b. */
STEP {
  double start = times[0];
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
    RANGE(e, STARTS[k], STARTS[k + 1]) row[COLUMNS[e]] = -tau * a[e];
    row[k] += 1;
    RANGE(e, STARTS[k], DIAGONALS[k]) {
      int p = COLUMNS[e];
      vec multiple = row[p];
      RANGE(u, DIAGONALS[p] + 1, STARTS[p + 1]) row[COLUMNS[u]] -= multiple * a[u];
      f[i] -= multiple * f[ORDER[p]];
    }
    vec inverse = 1 / row[k];
    RANGE(e, DIAGONALS[k] + 1, STARTS[k + 1]) a[e] = inverse * row[COLUMNS[e]];
    f[i] *= inverse;
  }
  EACH(back, N) {
    int k = N - 1 - back;
    RANGE(e, DIAGONALS[k] + 1, STARTS[k + 1]) f[ORDER[k]] -= a[e] * f[ORDER[COLUMNS[e]]];
  }
}

/* The equations F(y) = y - tau b(end, y) - known = 0 of one vector of paths. */
typedef struct {
  vec old[N], known[N], y[N], f[N], sides[POLES + 1];
  double end, tau;
} iterate;

/* Set f = F(y) and return its norm, which is infinite beyond a pole of the drift. With `floored`,
 * entries at round-off count as 0. */
INLINE vec residual(iterate *it, int floored) {
  vec b[N], scale[N], above[N], sides[POLES + 1];
  drift(it->end, it->y, 0, b), denominators(it->end, it->y, 0, sides);
  EACH(i, N) above[i] = it->f[i] = it->y[i] - it->known[i] - it->tau * b[i];
  if (floored) {
    scales(it->end, it->y, 0, scale);
    EACH(i, N) {
      vec floor = ROUND_OFF * (v_abs(it->y[i]) + v_abs(it->known[i]) + it->tau * scale[i]);
      above[i] = where((v_abs(above[i]) < floor + UNDERFLOW) & v_finite(floor), V(0.0), above[i]);
    }
  }
  vec norm = largest(above);
  EACH(i, POLES) norm = where(sides[i] * it->sides[i] < 0, V(INFINITY), norm);
  return norm;
}

INLINE void newton(iterate *it, vec *restrict matrix, mask going) {
  jacobian(it->end, it->y, 0, matrix);
  solve(matrix, it->tau, it->f);
  EACH(i, N) it->y[i] = where(going, it->y[i] - it->f[i], it->y[i]);
}

INLINE mask converged(const iterate *it, vec norm, vec first, double tolerance) {
  vec size = largest(it->y);
  return norm < tolerance * where(first < size, first, size);
}

/* Backward Euler by plain Newton. The first UNTESTED iterations solve most paths, and cost less
 * than their tests would. After them a path is given up as soon as its residual fails to fall. */
STEP {
  int64_t count = 0, untested = limit < UNTESTED ? limit : UNTESTED, most = untested;
  mask further = {0}, lane_number;
  EACH_LANE lane_number[lane] = lane;
  vec local[SMALL ? N * N : 1];
  if (SMALL) matrix = local;
  iterate it;
  it.end = times[1], it.tau = tau;
  for (int64_t first = 0; first < paths; first += LANES) {
    vec w[M];
    load(it.old, state, N, first, paths), load(w, increments, M, first, paths);
    noise(times[0], it.old, w, it.known), denominators(it.end, it.old, 0, it.sides);
    EACH(i, N) it.y[i] = it.old[i], it.known[i] += it.old[i];
    vec initial = residual(&it, 0), norm = initial;
    EACH(k, UNTESTED) if (k < limit) newton(&it, matrix, ~(mask){0}), norm = residual(&it, 0);
    mask left = ~converged(&it, norm, initial, tolerance);
    if (__builtin_expect(any(left), 0)) {
      mask going = left &= lane_number < paths - first;
      EACH(i, N) it.y[i] = where(~left | (norm < initial), it.y[i], it.old[i]);
      vec before = V(INFINITY);
      for (int64_t iteration = untested;; iteration++, before = norm) {
        norm = residual(&it, 1);
        left &= ~(going & (converged(&it, norm, initial, tolerance) | (norm == 0)));
        going &= left & (norm < before);
        most = iteration > most ? iteration : most;
        if (iteration == limit || !any(going)) break;
        newton(&it, matrix, going), further -= going;
      }
      EACH(i, N) it.y[i] = where(left, it.old[i], it.y[i]);
      if (any(left)) EACH_LANE if (left[lane]) hard[count++] = first + lane;
    }
    store(state, it.y, first, paths);
  }
  effort[0] = untested * paths, effort[1] = most;
  EACH_LANE effort[0] += further[lane];
  return count;
}

#endif
