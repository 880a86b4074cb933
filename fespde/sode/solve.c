/* Solves F(y) = y - a b(t, y) - known = 0 by Newton's method without safeguards, with one path in
 * each lane. The paths that it cannot solve are left to newton.py.
 *
 * The generated code defines the functions drift, scales, denominators and jacobian, and the counts
 * POLES and UNTESTED. Its tables ORDER, STARTS, DIAGONALS and COLUMNS are the pattern of the LU
 * factors. */

#if N == 1
INTERLEAVE
#endif

/* Overwrites f with the solution d of (I - a J) d = f, where `lu` holds J in the factors' pattern.
 * Returns where all pivots and diagonal entries were positive.
 *
 * It does not pivot. When a L_b < 1 the matrix has a positive definite symmetric part, and so has
 * every Schur complement. On any other path, newton.py pivots and looks at the eigenvalues. */
INLINE mask eliminate(vec *restrict lu, double a, vec *restrict f) {
  vec row[N];
  mask positive = ~(mask){0};
  EACH(k, N) {
    int i = ORDER[k];
    RANGE(e, STARTS[k], STARTS[k + 1]) row[COLUMNS[e]] = -a * lu[e];
    row[k] += 1;
    if (k) positive &= row[k] > 0;
    RANGE(e, STARTS[k], DIAGONALS[k]) {
      int p = COLUMNS[e];
      vec multiple = row[p];
      RANGE(u, DIAGONALS[p] + 1, STARTS[p + 1]) row[COLUMNS[u]] -= multiple * lu[u];
      f[i] -= multiple * f[ORDER[p]];
    }
    vec inverse = 1 / row[k];
    RANGE(e, DIAGONALS[k] + 1, STARTS[k + 1]) lu[e] = inverse * row[COLUMNS[e]];
    f[i] *= inverse, positive &= inverse > 0;
  }
  EACH(back, N) {
    int k = N - 1 - back;
    RANGE(e, DIAGONALS[k] + 1, STARTS[k + 1]) f[ORDER[k]] -= lu[e] * f[ORDER[COLUMNS[e]]];
  }
  return positive;
}

typedef struct {
  vec guess[N], known[N], y[N], f[N], sides[POLES + 1];
  measures m[N];
  mask sound; /* These lanes have had only positive pivots, and have crossed no pole. */
  setting s;
  double a;
} iterate;

/* Evaluates F, and notes where a denominator has changed its sign. */
INLINE void residual(iterate *it) {
  vec b[N], sides[POLES + 1];
  drift(&it->s, it->y, 0, b), denominators(&it->s, it->y, 0, sides);
  EACH(i, N) it->f[i] = it->y[i] - it->known[i] - it->a * b[i];
  EACH(i, POLES) it->sound &= ~(sides[i] * it->sides[i] < 0);
}

/* Takes one Newton step in the lanes that are `going`. */
INLINE void newton(iterate *it, vec *restrict matrix, mask going) {
  jacobian(&it->s, it->y, 0, matrix);
  EACH(i, N) it->m[i].previous = v_abs(it->f[i]), it->m[i].earlier = it->m[i].correction;
  it->sound &= eliminate(matrix, it->a, it->f) | ~going;
  EACH(i, N) {
    it->m[i].correction = v_abs(it->f[i]);
    it->y[i] = where(going, it->y[i] - it->f[i], it->y[i]);
  }
  residual(it);
}

/* Returns where the stopping rule is met. Rounding errors are estimated only if `with_rounding` is
 * set, and without them no residual counts as being at round-off. */
INLINE mask converged(iterate *it, double tolerance, int with_rounding) {
  vec scale[N];
  if (with_rounding) scales(&it->s, it->y, 0, scale);
  EACH(i, N) {
    measures *m = it->m + i;
    m->residual = v_abs(it->f[i]), m->size = v_abs(it->y[i]), m->change = v_abs(it->y[i] - it->guess[i]);
    m->noise = with_rounding ? ROUND_OFF * (m->size + v_abs(it->known[i]) + it->a * scale[i]) : V(0.0);
    m->floor = m->noise;
  }
  return it->sound & solved(it->m, N, (mask){0} - with_rounding, tolerance);
}

/* Goes on with the paths that are `left`, each for as long as one of its residuals falls.
 * Returns those that it gives up, and adds its work to `effort`. */
INLINE mask finish(iterate *it, vec *restrict matrix, mask left, double tolerance,
                   int64_t iteration, int64_t limit, int64_t *effort) {
  mask going = left, further = {0};
  for (;; iteration++) {
    left &= ~(going & converged(it, tolerance, 1));
    mask falls = {0};
    EACH(i, N) falls |= it->m[i].residual < it->m[i].previous * (iteration == 1 ? INFINITY : 1);
    going &= left & falls & it->sound;
    if (iteration == limit || !any(going)) break;
    newton(it, matrix, going), further -= going;
  }
  EACH_LANE effort[0] += further[lane];
  if (iteration > effort[1]) effort[1] = iteration;
  return left;
}

/* One iteration of a scalar equation is one chain of dependent instructions, so several go at once. */
#define GROUP (N == 1 ? 4 : 1)
#define EACH_VECTOR EACH(g, GROUP)

/* Returns how many paths it leaves unsolved, and lists them in `unsolved`. It writes the number of
 * all iterations to effort[0], and the most on one path to effort[1]. `matrix` has room for the LU
 * factors.
 *
 * The first UNTESTED iterations solve most paths, and cost less than their tests would. */
int64_t solve(const double *numbers, int64_t paths, double tolerance, int64_t limit, int64_t *unsolved,
              int64_t *effort, vec *restrict matrix, double a, double t, const double *known,
              const double *guess, double *root, const double *parameters) {
  int64_t count = 0, untested = limit < UNTESTED ? limit : UNTESTED;
  effort[0] = untested * paths, effort[1] = untested;
  mask lane_number, left[GROUP];
  EACH_LANE lane_number[lane] = lane;
  vec local[SMALL ? N * N : 1];
  if (SMALL) matrix = local;
  iterate its[GROUP];
  for (int64_t first = 0; first < paths; first += GROUP * LANES) {
    EACH_VECTOR {
      iterate *it = its + g;
      int64_t at = first + g * LANES;
      load(it->guess, guess, N, at, paths), load(it->known, known, N, at, paths);
      load(it->s.parameters, parameters, PARAMETERS, at, paths);
    }
    EACH_VECTOR {
      iterate *it = its + g;
      it->s.t = t, it->s.number = numbers, it->a = a;
      denominators(&it->s, it->guess, 0, it->sides), it->sound = ~(mask){0};
      EACH(i, N) it->y[i] = it->guess[i], it->m[i].correction = V(INFINITY);
      residual(it);
    }
    EACH_VECTOR newton(its + g, matrix, ~(mask){0});
    if (UNTESTED > 1) EACH_VECTOR newton(its + g, matrix, (mask){0} - (untested > 1));
    EACH_VECTOR left[g] = ~converged(its + g, tolerance, 0);
    EACH_VECTOR {
      int64_t at = first + g * LANES;
      if (__builtin_expect(any(left[g]), 0)) {
        left[g] &= lane_number < paths - at;
        left[g] = finish(its + g, matrix, left[g], tolerance, untested, limit, effort);
        if (any(left[g])) EACH_LANE if (left[g][lane]) unsolved[count++] = at + lane;
      }
      store(root, its[g].y, at, paths);
    }
  }
  return count;
}
