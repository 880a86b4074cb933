/* Moves an SODE's states between arrays laid out [component][path] and vectors, in which each lane
 * holds one path.
 *
 * The code that kernel.py generates stands in front of this file. It defines the number N of
 * components, SMALL, the number PARAMETERS of random parameters, and the equation's functions. Each
 * function takes (setting, x, w, out). A setting holds the time, the formulas' numbers and the
 * random parameters. Only the function `noise` reads the increments w. */

/* A small system's loops are unrolled, so that its tables fold away and it stays in registers. */
#if SMALL
#define RANGE(i, from, to) _Pragma("GCC unroll 8") for (int i = (from); i < (to); i++)
#else
#define RANGE(i, from, to) for (int i = (from); i < (to); i++)
#endif
#define EACH(i, count) RANGE(i, 0, count)

/* Loads `rows` vectors, starting at the column `first` of an array that has `paths` columns. */
INLINE void load(vec *to, const double *from, int rows, int64_t first, int64_t paths) {
  from += first;
  if (first + LANES <= paths) EACH(i, rows) to[i] = *(const vec *)(from + i * paths);
  else EACH(i, rows) EACH_LANE to[i][lane] = first + lane < paths ? from[i * paths + lane] : 0;
}

/* Stores N vectors likewise. Lanes beyond the last path are dropped. */
INLINE void store(double *to, const vec *from, int64_t first, int64_t paths) {
  if (first + LANES <= paths) EACH(i, N) *(vec *)(to + i * paths + first) = from[i];
  else EACH(i, N) EACH_LANE if (first + lane < paths) to[i * paths + first + lane] = from[i][lane];
}

/* Returns the maximum norm of each path's state. */
INLINE vec largest(const vec *x) {
  vec norm = v_abs(x[0]);
  RANGE(i, 1, N) norm = v_max(norm, v_abs(x[i]));
  return norm;
}
