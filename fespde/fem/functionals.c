/* The integral of `integrand` over the mesh, for blocks of paths. */

void integrate(const double *numbers, int64_t nodes, int64_t cells, const int32_t *cell_nodes,
               const double *measures, const place *places, const double (*gradients)[VERTICES][AXES],
               const double *data, int64_t size, const int32_t *position, int64_t blocks, const vec *u, double t,
               vec *out, const vec *varying) {
  for (int64_t block = 0; block < blocks; block++, u += size, varying += VARYING) {
    vec total = {0};
    for (int64_t c = 0; c < cells; c++) {
      const int32_t *cell = cell_nodes + c * VERTICES;
      vec corner[FIELDS][VERTICES], gradient[FIELDS][AXES] = {{{0}}}, sum = {0};
      for (int f = 0; f < FIELDS; f++) {
        EACH_VERTEX(a) corner[f][a] = u[position[f * nodes + cell[a]]];
        /* This gives NaN on a path that blew up, which a bounded integrand such as u > 0 would hide. */
        EACH_VERTEX(a) sum += 0.0 * corner[f][a];
        for (int axis = 0; gradients && axis < AXES; axis++) gradient[f][axis] = gradient_at(gradients[c], axis, corner[f]);
      }
      EACH_POINT(q, RULE) {
        vec values[FIELDS];
        for (int f = 0; f < FIELDS; f++) values[f] = value_at(&RULE[q], corner[f]);
        sum += RULE[q].weight * integrand(values, gradient, place_at(&RULE[q], places, cell), t,
                                          data + c * COLUMNS, q, numbers, varying);
      }
      total += measures[c] * sum;
    }
    out[block] = total;
  }
}
