/* The `nodal_slopes` of layout.h, for a function `slope_of`. */

/* Of the weighted slope. Growth must leave the Jacobian well positive, and beyond the bound on decay
 * the constant matrix no longer predicts the root. */
#define FASTEST_GROWTH ((real)0.25)
#define FASTEST_DECAY ((real)1.5)

flags slopes(int64_t count, const pack *u, const pack *change, pack share, const double *numbers,
             const vec *const *varying, double t, double weight, pack *out) {
  scalar number[SLOPE_NUMBERS];
  for (int k = 0; k < SLOPE_NUMBERS; k++) number[k] = numbers[k];
  flags mild = ~(flags){0};
  for (int64_t i = 0; i < count; i++) {
    const double *fixed = numbers + SLOPE_NUMBERS + i;
    pack here = (real)weight * slope_of(u[i], number, fixed, count, varying, t);
    pack ahead = (real)weight * slope_of(u[i] - share * change[i], number, fixed, count, varying, t);
    mild &= (here > -FASTEST_GROWTH) & (here < FASTEST_DECAY) & (ahead > -FASTEST_GROWTH) & (ahead < FASTEST_DECAY);
    out[i] = ahead;
  }
  return mild;
}
