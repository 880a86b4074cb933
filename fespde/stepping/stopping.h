/* When the implicit equation of a step counts as solved. Every method is judged by this file.
 *
 * Each field or component is judged on its own scale, so that neither units nor unrelated unknowns
 * matter. Residuals are divided by the mass. That puts them in the solution's units, and for a
 * dissipative drift makes them a bound on the error that is left. */

typedef struct {
  vec residual, previous;  /* now, and before the last correction */
  vec correction, earlier; /* the last Newton correction undamped, and the one before it */
  vec size, change;        /* of the iterate, and of its distance from the guess */
  vec noise;               /* how far rounding in the equation's terms can move the solution */
  vec floor;               /* the least residual that a state of doubles can be sure to reach */
} measures;

INLINE vec larger(vec a, vec b) { return where(a > b, a, b); }

/* Against the step's change, so that a constant added to the field hides no error; and against the
 * size, so that a fall from a huge guess loosens nothing. */
INLINE vec allowed_error(const measures *m, double tolerance) {
  vec scale = where(m->change < m->size, m->change, m->size);
  return larger(tolerance * scale, 2 * EPSILON * m->size) + NEGLIGIBLE;
}

/* By how much the last correction exceeded the residual that it came from, as it does where the
 * drift makes errors grow. The same factor is expected of the residual that is left. */
INLINE vec amplification(const measures *m, int fields, double tolerance) {
  vec correction = m->correction, previous = m->previous;
  if (fields > 1) {
    correction = previous = V(0.0);
    for (int f = 0; f < fields; f++) {
      vec weight = 1 / allowed_error(m + f, tolerance);
      correction = larger(correction, weight * m[f].correction);
      previous = larger(previous, weight * m[f].previous);
    }
  }
  return where((correction > previous) & v_finite(correction), correction / previous, V(1.0));
}

INLINE mask corrections_stall(const measures *m) { return m->correction >= 0.5 * m->earlier; }

/* A residual at round-off proves nothing: a stiff term's rounding can hide a whole source. Then
 * the correction must show that the error is small, or at least small beside the field and as
 * small as it gets. That needs a linear solve that was `precise`. */
INLINE mask solved(const measures *m, int fields, mask precise, double tolerance) {
  vec factor = amplification(m, fields, tolerance);
  mask all = ~(mask){0};
  for (int f = 0; f < fields; f++) {
    vec allowed = allowed_error(m + f, tolerance);
    mask small = m[f].correction <= larger(allowed, m[f].noise);
    small |= corrections_stall(m + f) & (m[f].correction <= larger(tolerance * m[f].size, 64 * m[f].noise));
    mask at_round_off = precise & (m[f].residual <= m[f].floor) & v_finite(m[f].floor);
    all &= ((factor * m[f].residual <= allowed) | (at_round_off & small)) & v_finite(allowed);
  }
  return all;
}

/* A field that dies out under a drift such as -sqrt(u) gets ever stiffer, with a kink at each zero.
 * It is let go once it and its residual are negligible beside the largest size that it has had. */
INLINE mask died_out(const measures *m, vec peak, double tolerance) {
  return (m->size <= tolerance * peak) & (m->residual <= tolerance * peak);
}
