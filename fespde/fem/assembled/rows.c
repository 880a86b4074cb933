/* Sums along the rows of a sparse matrix, and over the nodes. A field's values are `fields` apart. */

/* Adds the matrix times x, in differences. `x` has the rows' own values and then the ghosts. */
void add_product(int64_t rows, const int32_t *start, const int32_t *column, const double *data,
                 const double *sums, const double *x, int64_t fields, int64_t field, double *out) {
  for (int64_t i = 0; i < rows; i++) {
    double sum = 0;
    for (int32_t k = start[i]; k < start[i + 1]; k++) sum += data[k] * (x[column[k]] - x[i]);
    out[i * fields + field] += sums[i] * x[i] + sum;
  }
}

/* Writes the residual, which is image − known at a free dof. At a constrained dof, `known` has the
 * boundary value, and the residual is the mass times the distance from it.
 *
 * Each field gets four squared norms. Three are weighted by the mass: those of the residual over the
 * mass, of the values, and of the free values' distance from the guess. The last is the residual's. */
void residual(int64_t rows, int64_t fields, const double *mass, const uint8_t *free,
              const double *image, const double *known, const double *values, const double *guess,
              double *out, double *squares) {
  for (int64_t f = 0; f < fields; f++) {
    double sums[4] = {0};
    for (int64_t i = 0, k = f; i < rows; i++, k += fields) {
      double r = out[k] = free[k] ? image[k] - known[k] : mass[i] * (values[k] - known[k]);
      double change = (values[k] - guess[k]) * free[k], relative = r / mass[i];
      sums[0] += mass[i] * (relative * relative);
      sums[1] += mass[i] * (values[k] * values[k]);
      sums[2] += mass[i] * (change * change);
      sums[3] += r * r;
    }
    for (int n = 0; n < 4; n++) squares[n * fields + f] = sums[n];
  }
}
