/* These kernels turn Δβ into ΔW. They apply the linear maps that increments.py has written as
 * tiles, within the vector of each block of paths. */

#define TILE 6
#define SHARING 4 /* So many blocks go through the tiles together, which are read once for all. */

/* A tile is TILE rows that read the same `count` columns. Each row's sum is written to `place`.
 * The same sum, with the signs of all but the first `even` columns changed, is written to `mirror`.
 * If the tile `adds`, the sum is only added to `place`. */
typedef struct { int32_t entries, columns, even, count, adds, place[TILE], mirror[TILE]; } tile;
typedef struct { int64_t count; const tile *tiles; const double *entries; const int32_t *columns; } tiles;

/* Loads one block of paths. Spare lanes repeat the last path. */
INLINE vec in_lanes(const double *values, int64_t first, int64_t count) {
  if (first + LANES <= count) return *(const vec *)(values + first);
  vec out;
  EACH_LANE out[lane] = values[first + lane < count ? first + lane : count - 1];
  return out;
}

/* Copies values from the layout [row][path] to [block][row].
 * Row i comes from row order[i], times its entry of `scales` if there are any. */
void spread(int64_t rows, int64_t stride, int64_t count, const int64_t *order, const double *scales,
            const double *values, vec *out) {
  for (int64_t row = 0; row < rows; row++) {
    const double *from = values + order[row] * count, scale = scales ? scales[order[row]] : 1;
    vec *to = out + row;
    for (int64_t k = 0; k < count && row + 16 < rows; k += 8) __builtin_prefetch(values + order[row + 16] * count + k);
    for (int64_t first = 0; first < count; first += LANES, to += stride) *to = scale * in_lanes(from, first, count);
  }
}

#define EACH_OF_TILE for (int i = 0; i < TILE; i++) for (int k = 0; k < width; k++)

INLINE void sum_columns(int width, int64_t first, int64_t last, const double *entry, const int32_t *column,
                        const vec *x, int64_t stride, vec (*out)[2]) {
  vec sum[TILE][2] = {{{0}}};
  for (int64_t j = first; j < last; j++) {
    __builtin_prefetch(entry + TILE * j + 512, 0, 2);
    EACH_OF_TILE sum[i][k] += entry[TILE * j + i] * x[k * stride + column[j]];
  }
  EACH_OF_TILE out[i][k] = sum[i][k];
}

INLINE void apply_tile(int width, const tiles *m, const tile *current, vec *x, int64_t stride) {
  const double *entry = m->entries + (int64_t)current->entries * TILE;
  vec even[TILE][2], odd[TILE][2];
  sum_columns(width, 0, current->even, entry, m->columns + current->columns, x, stride, even);
  if (current->adds) {
    EACH_OF_TILE x[k * stride + current->place[i]] += even[i][k];
    return;
  }
  sum_columns(width, current->even, current->count, entry, m->columns + current->columns, x, stride, odd);
  EACH_OF_TILE {
    x[k * stride + current->mirror[i]] = even[i][k] - odd[i][k];
    x[k * stride + current->place[i]] = even[i][k] + odd[i][k];
  }
}

/* Copies the `increments`, which are [mode][path], to the positions from `start` on in each block's
 * vector, and then applies all tiles in their order. */
void synthesise(const tiles *given, int64_t start, int64_t modes, int64_t stride, int64_t paths,
                const double *increments, vec *x) {
  const tiles m = *given;
  const int64_t blocks = (paths + LANES - 1) / LANES;
  for (int64_t first = 0; first < blocks; first += SHARING) {
    for (int64_t block = first; block < first + SHARING && block < blocks; block++)
      for (int64_t mode = 0; mode < modes; mode++)
        x[block * stride + start + mode] = in_lanes(increments + mode * paths, block * LANES, paths);
    for (const tile *current = m.tiles; current < m.tiles + m.count; current++)
      for (int64_t block = first; block < first + SHARING && block < blocks; block += 2) {
        if (block + 1 < blocks) apply_tile(2, &m, current, x + block * stride, stride);
        else apply_tile(1, &m, current, x + block * stride, stride);
      }
  }
}
