/* The vector operations of the spectral Newton solver in newton.py. Each function passes once over
 * a path's modes. This file is compiled after stopping.h and progress.h. States are laid out
 * [path][field][mode].
 *
 * A path "relaxes" while it iterates with the diagonal preconditioner alone, in place of Newton's
 * method. It may do so as long as each iteration reduces its residual by FAST_CONTRACTION. */

#define FAST_CONTRACTION 0.25

typedef struct {
  int64_t modes;
  progress *p;
  const double *matrix /* [field][field][mode] */, *masses, *weights, *known, *guess, *load;
  double *state, *residual, *correction, *start, *shifts;
  char *relaxing;
} iterates;

#define PATHS(condition) for (int64_t path = 0; path < p->paths; path++) if (condition)
#define FIELDS(f) for (int64_t f = 0; f < p->fields; f++)
#define NORM(name, f) p->by_field[(KIND(name) * p->fields + (f)) * p->paths + path]
#define OF_PATH(table, kind) p->table[(kind) * p->paths + path]
/* Runs the statements on whole vectors of modes, and then on the `n` modes that are left. */
#define MODES(...) { \
    int64_t m = 0; \
    for (const int n = LANES; m + LANES <= it.modes; m += LANES) { __VA_ARGS__; } \
    for (const int n = it.modes - m; m < it.modes; m += LANES) { __VA_ARGS__; } \
  }
#define ROW(array, f) (it.array + (path * p->fields + (f)) * it.modes + m)

INLINE vec get(const double *from, int n) {
  if (n == LANES) return *(const vec *)from;
  vec v = {0};
  EACH_LANE if (lane < n) v[lane] = from[lane];
  return v;
}

INLINE void set(double *to, int n, vec v) {
  if (n == LANES) *(vec *)to = v;
  else EACH_LANE if (lane < n) to[lane] = v[lane];
}

INLINE double total(vec v) {
  double sum = 0;
  EACH_LANE sum += v[lane];
  return sum;
}

/* Computes the residuals, and the norms by which they are judged. At the `first` iterate it does so
 * for all paths, and later for those that are searching along a line. */
void measure(const iterates *given, int64_t first) {
  const iterates it = *given;
  progress *p = it.p;
  PATHS(first || OF_PATH(counts, SEARCHING)) {
    double plain = 0, slope = 0;
    FIELDS(f) {
      vec residuals = {0}, sizes = {0}, changes = {0}, products = {0};
      double weight = it.weights[f], mass = it.masses[f];
      const double *matrix = it.matrix + f * p->fields * it.modes;
      MODES(
        vec r = get(matrix + m, n) * get(ROW(state, 0), n);
        for (int64_t g = 1; g < p->fields; g++) r += get(matrix + g * it.modes + m, n) * get(ROW(state, g), n);
        r = r - weight * get(ROW(load, f), n) - mass * get(ROW(known, f), n);
        vec u = get(ROW(state, f), n), change = u - get(ROW(guess, f), n);
        residuals += r * r, sizes += u * u, changes += change * change;
        products += r * get(ROW(correction, f), n), set(ROW(residual, f), n, r))
      NORM(residual, f) = sqrt(total(residuals)), NORM(size, f) = sqrt(total(sizes));
      NORM(change, f) = sqrt(total(changes)), slope += total(products);
      plain = hypot(plain, NORM(residual, f)) + 0 * NORM(size, f);
    }
    OF_PATH(numbers, PLAIN) = plain, OF_PATH(numbers, SLOPE) = slope;
    if (first || !it.relaxing[path]) continue;
    /* The shift becomes the mean of a db/du along the last change, by the secant rule. */
    it.shifts[path] += slope / (NORM(correction, 0) * NORM(correction, 0));
    it.relaxing[path] = NORM(residual, 0) <= FAST_CONTRACTION * NORM(previous, 0) && OF_PATH(numbers, LENGTH) == 1;
  }
}

/* Computes the corrections of the paths that still relax. Returns how many need Newton's method. */
int64_t relax(const iterates *given) {
  const iterates it = *given;
  progress *p = it.p;
  int64_t others = 0;
  PATHS(OF_PATH(counts, STATUS) == GOING) {
    /* Relaxations count as iterations, but must leave enough of them for Newton's method. */
    it.relaxing[path] &= OF_PATH(counts, ITERATIONS) < p->limit / 4 && OF_PATH(numbers, FORCING) > 0;
    others += !it.relaxing[path];
    double shift = it.shifts[path];
    if (it.relaxing[path]) MODES(
      vec diagonal = get(it.matrix + m, n), least = 0.01 * larger(diagonal, V(1.0));
      set(ROW(correction, 0), n, get(ROW(residual, 0), n) / larger(diagonal - shift, least)))
  }
  return others;
}

/* Keeps each unsolved path's state as the start of a line search, and measures its correction. */
void take_correction(const iterates *given) {
  const iterates it = *given;
  progress *p = it.p;
  PATHS(OF_PATH(counts, STATUS) == GOING) FIELDS(f) {
    vec squares = {0};
    MODES(vec c = get(ROW(correction, f), n); squares += c * c; set(ROW(start, f), n, get(ROW(state, f), n)))
    NORM(correction, f) = sqrt(total(squares));
  }
}

/* Moves each searching path from its start along its correction, by its present step length. */
void move(const iterates *given) {
  const iterates it = *given;
  progress *p = it.p;
  PATHS(OF_PATH(counts, SEARCHING)) FIELDS(f) {
    double length = OF_PATH(numbers, LENGTH);
    MODES(set(ROW(state, f), n, get(ROW(start, f), n) - length * get(ROW(correction, f), n)))
  }
}
