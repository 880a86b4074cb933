/* The cell integrals of one equation. The generated code in front of this file defines the rules
 * DRIFT and NOISE, the functions implicit, slope, rounding, explicit_drift and sigma, and the
 * moments of IMPLICIT and SIGMA. A degree of -1 means that the rule is used instead. */

#define PAIRS (VERTICES * (VERTICES + 1) / 2)
#define EACH_PAIR(a, b) EACH_VERTEX(a) EACH_VERTEX(b) if (a <= b)

/* A polynomial in u needs no quadrature. Over a simplex, u^n times some basis functions integrates
 * to a constant times the sum of all products of n of these values: u's at the corners, and once
 * more at each basis function's corner. Horner's scheme adds one value to all such sums at once. */
typedef struct { vec of[MOST_MOMENTS]; } moments;

INLINE moments with_value(moments m, int degree, vec value) {
  _Pragma("GCC unroll 16") for (int n = degree - 1; n >= 0; n--) m.of[n] += value * m.of[n + 1];
  return m;
}

INLINE moments of_cell(const double *constants, int degree, const vec *corner) {
  moments m;
  _Pragma("GCC unroll 16") for (int n = 0; n <= degree; n++) m.of[n] = V(constants[n]);
  EACH_VERTEX(a) m = with_value(m, degree, corner[a]);
  return m;
}

/* load += (sigma(u) dW + tau explicit(u), v) */
void add_load(const step_system *system, const vec *u, const vec *noise, double t, vec *load) {
  const step_system copy = *system, *s = &copy; /* which no store can change */
  const place *places = (const place *)s->places;
  for (int64_t c = 0; (HAS_NOISE || HAS_EXPLICIT) && c < s->cells; c++) {
    int32_t cell[VERTICES];
    vec corner[VERTICES], increment[VERTICES], sum[VERTICES];
    EACH_VERTEX(a) cell[a] = s->cell_nodes[c * VERTICES + a], corner[a] = u[cell[a]];
    EACH_VERTEX(a) sum[a] = V(-0.0);
    if (HAS_NOISE && !NOISE_AT_POINTS) EACH_VERTEX(a) increment[a] = noise[cell[a]];
    if (HAS_NOISE && SIGMA_DEGREE >= 0) {
      moments m = of_cell(SIGMA, SIGMA_DEGREE, corner);
      EACH_PAIR(a, b) {
        vec f = with_value(with_value(m, SIGMA_DEGREE, corner[a]), SIGMA_DEGREE, corner[b]).of[0];
        sum[a] += f * increment[b], sum[b] += f * increment[a];
      }
    } else if (HAS_NOISE) EACH_POINT(q, NOISE) {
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

/* residual -= tau (implicit(u), v) and jacobian -= scale tau (slope(u) w, v).
 * Returns the squared norm of the drift's rounding scale. */
vec add_drift(const step_system *system, const vec *u, double t, vec *residual, rvec *jacobian) {
  const step_system copy = *system, *s = &copy;
  const place *places = (const place *)s->places;
  for (int64_t c = 0; HAS_IMPLICIT && c < s->cells; c++) {
    int32_t cell[VERTICES];
    vec corner[VERTICES], sum[VERTICES], matrix[VERTICES][VERTICES];
    EACH_VERTEX(a) cell[a] = s->cell_nodes[c * VERTICES + a], corner[a] = u[cell[a]];
    if (IMPLICIT_DEGREE >= 0) {
      moments m = of_cell(IMPLICIT, IMPLICIT_DEGREE, corner), own[VERTICES];
      EACH_VERTEX(a) own[a] = with_value(m, IMPLICIT_DEGREE, corner[a]), sum[a] = own[a].of[0];
      EACH_PAIR(a, b) matrix[a][b] = with_value(own[a], IMPLICIT_DEGREE, corner[b]).of[1];
    } else {
      EACH_VERTEX(a) sum[a] = V(-0.0);
      EACH_PAIR(a, b) matrix[a][b] = V(-0.0);
      EACH_POINT(q, DRIFT) {
        const point *p = &DRIFT[q];
        vec value = value_at(p, corner);
        place x = place_at(p, places, cell);
        vec f = implicit(value, x, t), df = slope(value, x, t);
        EACH_VERTEX(a) sum[a] += p->weight * p->basis[a] * f;
        EACH_PAIR(a, b) matrix[a][b] += p->weight * p->basis[a] * p->basis[b] * df;
      }
    }
    double factor = s->step_size * s->measures[c];
    real scaled = s->scale * factor, twice = IMPLICIT_DEGREE >= 0 ? 2 * scaled : scaled;
    const int32_t *slot = s->cell_slots + c * PAIRS;
    EACH_VERTEX(a) residual[cell[a]] -= factor * sum[a];
    EACH_PAIR(a, b) jacobian[PACK * *slot++] -= (a == b ? twice : scaled) * NARROW(matrix[a][b]);
  }
  vec squares = {0};
  if (HAS_IMPLICIT) EACH_FREE(i) {
    vec size = s->step_size * s->slot_mass[i] * rounding(u[i], places[i], t);
    squares += v_finite_or_zero(size * size);
  }
  return squares;
}
