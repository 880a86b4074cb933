/* This kernel integrates products of sines, or of cosines, against the P1 basis functions of any
 * mesh. Each vector lane works on one cell. */

typedef struct {
  int64_t sines, waves, modes; /* `waves` counts the sines or cosines on each axis. */
  const int64_t *numbers;      /* These are the modes' waves, as [mode][axis]. */
} products;

/* Writes each mode's value at the point with these angles. The waves come from the angle addition
 * formulas, and go into `table`, which has room for AXES x waves of them. */
INLINE void evaluate(products basis, const vec *angle, vec *table, vec *values) {
  for (int axis = 0; axis < AXES; axis++) {
    vec sine = v_sin(angle[axis]), cosine = v_cos(angle[axis]), s = V(0.0), c = V(1.0);
    for (int64_t n = 0; n < basis.waves; n++) {
      vec next = s * cosine + c * sine;
      table[axis * basis.waves + n] = basis.sines ? next : c;
      c = c * cosine - s * sine, s = next;
    }
  }
  for (int64_t mode = 0; mode < basis.modes; mode++) {
    const int64_t *n = basis.numbers + mode * AXES;
    vec value = table[n[0]];
    for (int axis = 1; axis < AXES; axis++) value *= table[axis * basis.waves + n[axis]];
    values[mode] = value;
  }
}

INLINE vec combination(int64_t modes, const double *coefficients, const vec *values) {
  vec sum[4] = {{0}}; /* Four sums let the additions overlap. */
  int64_t mode = 0;
  for (; mode + 4 <= modes; mode += 4)
    for (int i = 0; i < 4; i++) sum[i] += coefficients[mode + i] * values[mode + i];
  for (; mode < modes; mode++) sum[0] += coefficients[mode] * values[mode];
  return sum[0] + sum[1] + sum[2] + sum[3];
}

/* Adds to loads[node][column] the load of the series whose coefficients are
 * coefficients[column][mode]. Without coefficients, it adds the load of the mode `column`. */
void add_loads(int64_t cells, const int64_t *cell_nodes, const double *measures,
               const place *angles, int64_t points, const point *rule, int64_t sines,
               int64_t waves, int64_t modes, const int64_t *numbers, int64_t columns,
               const double *coefficients, double *loads, vec *work) {
  products basis = {sines, waves, modes, numbers};
  vec *values = work, *table = values + modes, *sums = table + AXES * waves;
  for (int64_t first = 0; first < cells; first += LANES) {
    const int64_t *cell = cell_nodes + first * VERTICES;
    int width = cells - first < LANES ? cells - first : LANES;
    vec corner[AXES][VERTICES] = {{{0}}};
    for (int lane = 0; lane < width; lane++)
      for (int axis = 0; axis < AXES; axis++)
        EACH_VERTEX(a) corner[axis][a][lane] = angles[cell[lane * VERTICES + a]].at[axis];
    memset(sums, 0, columns * VERTICES * sizeof(vec));
    for (int64_t q = 0; q < points; q++) {
      point p = rule[q];
      vec angle[AXES];
      for (int axis = 0; axis < AXES; axis++) angle[axis] = value_at(&p, corner[axis]);
      evaluate(basis, angle, table, values);
      for (int64_t j = 0; j < columns; j++) {
        vec f = coefficients ? combination(modes, coefficients + j * modes, values) : values[j];
        EACH_VERTEX(a) sums[j * VERTICES + a] += p.weight * p.basis[a] * f;
      }
    }
    for (int lane = 0; lane < width; lane++) EACH_VERTEX(a) {
      double *row = loads + cell[lane * VERTICES + a] * columns, measure = measures[first + lane];
      for (int64_t j = 0; j < columns; j++) row[j] += measure * sums[j * VERTICES + a][lane];
    }
  }
}
