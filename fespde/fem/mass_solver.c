/* One step of Chebyshev's iteration for M x = load. The new x replaces `previous`.
 *
 * Fields have `width` columns: 1 or LANES. The rows of a run are shifted copies of its first row,
 * which alone is read, so that on a uniform mesh the matrix stays in the cache. */

#define AT(array, place) (*(vec *)((array) + (place)))

void sweep(int64_t runs, const int32_t *first_row, const int32_t *start, const int32_t *column,
           const double *mass, int64_t width, const double *scale, const double *load,
           double weight, const double *current, double *previous) {
  for (int64_t run = 0; run < runs; run++) {
    int64_t row = first_row[run], i = row * width, end = first_row[run + 1] * width;
    int32_t first = start[row], last = start[row + 1];
    for (; i + LANES <= end; i += LANES) {
      const double *x = current + (i - row * width);
      vec even = AT(load, i), odd = {0}; /* two sums, to overlap the additions */
      int32_t k = first;
      for (; k + 1 < last; k += 2)
        even -= mass[k] * AT(x, column[k] * width), odd -= mass[k + 1] * AT(x, column[k + 1] * width);
      if (k < last) even -= mass[k] * AT(x, column[k] * width);
      vec factor = V(scale[i / LANES]);
      if (width == 1) factor = AT(scale, i);
      AT(previous, i) += weight * (factor * (even + odd) + AT(current, i) - AT(previous, i));
    }
    for (; i < end; i++) {
      const double *x = current + (i - row);
      double even = load[i], odd = 0;
      int32_t k = first;
      for (; k + 1 < last; k += 2) even -= mass[k] * x[column[k]], odd -= mass[k + 1] * x[column[k + 1]];
      if (k < last) even -= mass[k] * x[column[k]];
      previous[i] += weight * (scale[i] * (even + odd) + current[i] - previous[i]);
    }
  }
}

/* Writes each run's first row and then the number of rows; returns the number of runs. */
int64_t find_runs(int64_t rows, const int32_t *start, const int32_t *column, const double *mass,
                  double tolerance, int32_t *first_row) {
  int64_t runs = 0;
  for (int64_t row = 0, first = 0; row < rows; row++) {
    int32_t length = start[row + 1] - start[row];
    int alike = row > 0 && length == start[first + 1] - start[first];
    for (int32_t k = 0; alike && k < length; k++) {
      int32_t own = start[row] + k, model = start[first] + k;
      alike = column[own] - row == column[model] - first &&
              fabs(mass[own] - mass[model]) <= tolerance * mass[model];
    }
    if (!alike) first_row[runs++] = first = row;
  }
  first_row[runs] = rows;
  return runs;
}
