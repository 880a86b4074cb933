/* These functions draw single numbers from Philox. The file is compiled after philox.h. */

void philox_words(const uint64_t *counter, uint64_t seed, uint64_t *out) {
  block c;
  for (int i = 0; i < 4; i++) c.w[i] = (word){0} + counter[i];
  philox(1, &c, seed);
  for (int i = 0; i < 4; i++) out[i] = c.w[i & 2][0] >> (i & 1 ? 0 : 32) & LOW;
}

void path_numbers(uint64_t seed, const uint64_t *paths, int64_t count, uint64_t index,
                  double *normal_out, double *uniform_out) {
  for (int64_t first = 0; first < count; first += LANES) {
    int64_t used = count - first < LANES ? count - first : LANES;
    block counter = {{(word){0} + index}};
    memcpy(&counter.w[3], paths + first, 8 * used);
    counter.w[2] = (word){0} + ((uint64_t)FOR_INITIAL_NORMAL << 30);
    block bits = counter;
    pair normal;
    normals(1, &bits, seed, &normal);
    counter.w[2] = (word){0} + ((uint64_t)FOR_INITIAL_UNIFORM << 30);
    philox(1, &counter, seed);
    vec flat = uniform(counter.w[0]);
    memcpy(normal_out + first, &normal.first, 8 * used);
    memcpy(uniform_out + first, &flat, 8 * used);
  }
}
