/* The cell integrals of one equation. The generated code in front of this file defines the rules
 * DRIFT and NOISE and the functions implicit, slope, rounding, explicit_drift and sigma. */

#define PAIRS (VERTICES * (VERTICES + 1) / 2)
#define EACH_PAIR(a, b) EACH_VERTEX(a) EACH_VERTEX(b) if (a <= b)

/* load += (sigma(u) dW + tau explicit(u), v) */
void add_load(const step_system *s, const vec *u, const vec *noise, double t, vec *load) {
  const place *places = (const place *)s->places;
  for (int64_t c = 0; (HAS_NOISE || HAS_EXPLICIT) && c < s->cells; c++) {
    const int32_t *cell = s->cell_nodes + c * VERTICES;
    vec corner[VERTICES], increment[VERTICES], sum[VERTICES] = {{0}};
    EACH_VERTEX(a) corner[a] = u[cell[a]];
    if (HAS_NOISE && !NOISE_AT_POINTS) EACH_VERTEX(a) increment[a] = noise[cell[a]];
    if (HAS_NOISE) EACH_POINT(q, NOISE) {
      const point *p = &NOISE[q];
      vec dw = NOISE_AT_POINTS ? noise[c * NOISE_POINTS + q] : value_at(p, increment);
      vec f = sigma(value_at(p, corner), place_at(p, places, cell), t) * dw;
      EACH_VERTEX(a) sum[a] += p->weight * p->basis[a] * f;
    }
    if (HAS_EXPLICIT) EACH_POINT(q, DRIFT) {
      const point *p = &DRIFT[q];
      vec f = s->step_size * explicit_drift(value_at(p, corner), place_at(p, places, cell), t);
      EACH_VERTEX(a) sum[a] += p->weight * p->basis[a] * f;
    }
    double measure = s->measures[c];
    EACH_VERTEX(a) load[cell[a]] += measure * sum[a];
  }
}

/* residual -= tau (implicit(u), v) and jacobian -= tau (slope(u) w, v).
 * Returns the squared norm of the drift's rounding scale. */
vec add_drift(const step_system *s, const vec *u, double t, vec *residual, vec *jacobian) {
  const place *places = (const place *)s->places;
  for (int64_t c = 0; HAS_IMPLICIT && c < s->cells; c++) {
    const int32_t *cell = s->cell_nodes + c * VERTICES, *slot = s->cell_slots + c * PAIRS;
    vec corner[VERTICES], sum[VERTICES] = {{0}}, matrix[VERTICES][VERTICES] = {{{0}}};
    EACH_VERTEX(a) corner[a] = u[cell[a]];
    EACH_POINT(q, DRIFT) {
      const point *p = &DRIFT[q];
      vec value = value_at(p, corner);
      place x = place_at(p, places, cell);
      vec f = implicit(value, x, t), df = slope(value, x, t);
      EACH_VERTEX(a) sum[a] += p->weight * p->basis[a] * f;
      EACH_PAIR(a, b) matrix[a][b] += p->weight * p->basis[a] * p->basis[b] * df;
    }
    double factor = s->step_size * s->measures[c];
    EACH_VERTEX(a) residual[cell[a]] -= factor * sum[a];
    EACH_PAIR(a, b) jacobian[*slot++] -= factor * matrix[a][b];
  }
  vec squares = {0};
  for (int64_t i = 0; HAS_IMPLICIT && i < s->free; i++) {
    vec size = s->step_size * s->slot_mass[i] * rounding(u[i], places[i], t);
    squares += where(v_finite(size), size * size, V(0.0));
  }
  return squares;
}
