/* Chebyshev's iteration for M x = b, on LANES columns of b at a time. x replaces b. */

void solve(int64_t nodes, const int32_t *start, const int32_t *column, const double *mass,
           int64_t iterations, const double *weights, const double *scale, int64_t columns,
           double *b, vec *work) {
  for (int64_t first = 0; first < columns; first += LANES) {
    vec *load = work, *previous = work + nodes, *current = work + 2 * nodes;
    int64_t width = columns - first < LANES ? columns - first : LANES;
    for (int64_t i = 0; i < nodes; i++) {
      EACH_LANE load[i][lane] = lane < width ? b[i * columns + first + lane] : 0;
      previous[i] = V(0.0), current[i] = scale[i] * load[i];
    }
    for (int64_t iteration = 0; iteration < iterations; iteration++) {
      double weight = weights[iteration];
      for (int64_t i = 0; i < nodes; i++) {
        vec even = load[i], odd = {0}; /* two sums, to overlap the additions */
        int32_t k = start[i], end = start[i + 1];
        for (; k + 1 < end; k += 2)
          even -= mass[k] * current[column[k]], odd -= mass[k + 1] * current[column[k + 1]];
        if (k < end) even -= mass[k] * current[column[k]];
        previous[i] += weight * (scale[i] * (even + odd) + current[i] - previous[i]);
      }
      vec *next = previous;
      previous = current, current = next;
    }
    for (int64_t i = 0; i < nodes; i++)
      EACH_LANE if (lane < width) b[i * columns + first + lane] = current[i][lane];
  }
}
