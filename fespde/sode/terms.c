/* The drift and the noise term of many paths. M is the number of Brownian motions. */

/* Computes the tamed drift b / (1 + taming |b|). */
void drifts(const double *numbers, const double *state, int64_t paths, double t, double taming,
            double *out, const double *parameters) {
  setting s = {t, numbers};
  for (int64_t first = 0; first < paths; first += LANES) {
    vec x[N], b[N];
    load(x, state, N, first, paths), load(s.parameters, parameters, PARAMETERS, first, paths);
    drift(&s, x, 0, b);
    if (taming) {
      vec unit = largest(b) + UNDERFLOW, squares = V(0.0); /* The unit keeps |b|^2 in range. */
      if (N > 1) EACH(i, N) squares += (b[i] / unit) * (b[i] / unit);
      if (N > 1) unit *= v_sqrt(squares);
      vec factor = 1 / (1 + taming * unit);
      EACH(i, N) b[i] *= factor;
    }
    store(out, b, first, paths);
  }
}

/* Computes the noise term from the Brownian increments. */
void noises(const double *numbers, const double *state, int64_t paths, double t,
            const double *increments, double *out, const double *parameters) {
  setting s = {t, numbers};
  for (int64_t first = 0; first < paths; first += LANES) {
    vec x[N], w[M], term[N];
    load(x, state, N, first, paths), load(w, increments, M, first, paths);
    load(s.parameters, parameters, PARAMETERS, first, paths);
    noise(&s, x, w, term), store(out, term, first, paths);
  }
}
