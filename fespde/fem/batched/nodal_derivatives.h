/* The `nodal_derivatives` of layout.h, for a function `derivative_of`. */

/* Of the weighted derivative. Growth must leave the Jacobian well positive, and beyond the bound on decay
 * the constant matrix no longer predicts the root. */
#define FASTEST_GROWTH ((real)0.25)
#define FASTEST_DECAY ((real)1.5)

flags derivatives(int64_t count, const pack *u, const pack *change, pack share, const double *numbers,
             const vec *const *varying, double t, double weight, pack *out) {
  scalar number[DERIVATIVE_NUMBERS];
  for (int k = 0; k < DERIVATIVE_NUMBERS; k++) number[k] = numbers[k];
  flags mild = ~(flags){0};
  for (int64_t i = 0; i < count; i++) {
    const double *fixed = numbers + DERIVATIVE_NUMBERS + i;
    pack here = (real)weight * derivative_of(u[i], number, fixed, count, varying, t);
    pack ahead = (real)weight * derivative_of(u[i] - share * change[i], number, fixed, count, varying, t);
    mild &= (here > -FASTEST_GROWTH) & (here < FASTEST_DECAY) & (ahead > -FASTEST_GROWTH) & (ahead < FASTEST_DECAY);
    out[i] = ahead;
  }
  return mild;
}
