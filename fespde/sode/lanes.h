/* An SODE's states, one path to a lane. They are laid out [component][path].
 *
 * Generated code in front of this file defines N, SMALL, HELD and the equation's functions, each of
 * (setting, x, w, out). A setting has the time, the formulas' numbers and HELD random parameters.
 * Only `noise` reads the increments w. */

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
