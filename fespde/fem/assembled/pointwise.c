/* Adds (integrand, φ_i) to each node's load, with a cell in each lane. */

void add_loads(int64_t cells, const int32_t (*nodes)[VERTICES], const int32_t (*corners)[VERTICES],
               const double (*places)[3], const double *measures, const double *const *functions,
               const double *number, double t, double *loads) {
  for (int64_t first = 0; first < cells; first += LANES) {
    int64_t cell[LANES];
    vec corner[FUNCTIONS + 1][VERTICES], at[AXES][VERTICES], sums[VERTICES] = {{0}}, measure;
    EACH_LANE measure[lane] = measures[cell[lane] = first + lane < cells ? first + lane : first];
    EACH_VERTEX(a) {
      for (int f = 0; f < FUNCTIONS; f++) EACH_LANE corner[f][a][lane] = functions[f][nodes[cell[lane]][a]];
      /* The compiler drops this where the integrand does not use x. */
      for (int axis = 0; axis < AXES; axis++) EACH_LANE at[axis][a][lane] = places[corners[cell[lane]][a]][axis];
    }
    EACH_POINT(q, RULE) {
      vec values[FUNCTIONS + 1], x[AXES];
      for (int f = 0; f < FUNCTIONS; f++) values[f] = value_at(&RULE[q], corner[f]);
      for (int axis = 0; axis < AXES; axis++) x[axis] = value_at(&RULE[q], at[axis]);
      vec value = integrand(values, x, t, number);
      EACH_VERTEX(a) sums[a] += (RULE[q].weight * RULE[q].basis[a]) * value;
    }
    EACH_VERTEX(a) sums[a] *= measure;
    EACH_LANE if (first + lane < cells) EACH_VERTEX(a) loads[nodes[first + lane][a]] += sums[a][lane];
  }
}
