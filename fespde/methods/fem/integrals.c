/* The integral of `integrand` over the mesh, for blocks of paths. */

void integrate(int64_t nodes, int64_t cells, const int32_t *cell_nodes, const double *measures,
               const place *places, const double (*slopes)[VERTICES][AXES], int64_t blocks,
               const vec *u, double t, vec *out) {
  for (int64_t block = 0; block < blocks; block++, u += nodes) {
    vec total = {0};
    for (int64_t c = 0; c < cells; c++) {
      const int32_t *cell = cell_nodes + c * VERTICES;
      vec corner[VERTICES], gradient[AXES] = {{0}}, sum = {0};
      EACH_VERTEX(a) corner[a] = u[cell[a]];
      for (int axis = 0; slopes && axis < AXES; axis++)
        EACH_VERTEX(a) gradient[axis] += slopes[c][a][axis] * corner[a];
      EACH_POINT(q, RULE) {
        place x = place_at(&RULE[q], places, cell);
        sum += RULE[q].weight * integrand(value_at(&RULE[q], corner), x, t, gradient);
      }
      total += measures[c] * sum;
    }
    out[block] = total;
  }
}
