/* Replaces each value u by b(u, t). The function b is generated in integrands.py. */

int64_t apply(const double *restrict numbers, double t, double *values, int64_t count) {
  vec *whole = (vec *)values;
  int64_t vectors = count / LANES, rest = count % LANES;
  for (int64_t i = 0; i < vectors; i++) whole[i] = b(whole[i], t, numbers);
  if (rest) {
    vec last = V(0.0);
    memcpy(&last, whole + vectors, rest * sizeof(double));
    last = b(last, t, numbers);
    memcpy(whole + vectors, &last, rest * sizeof(double));
  }
  return 0;
}
