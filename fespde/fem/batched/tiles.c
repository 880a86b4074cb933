/* Linear maps within each block's vector, as tiles.py writes them: how Δβ becomes ΔW. */

#define TILE 6
#define SHARING 4 /* blocks that go through the tiles together, and so share each reading of them */

/* Each row's sum goes to `place`, and with the signs of all but the `even` columns changed to
 * `mirror`. Or it is added to `place`. */
typedef struct { int32_t entries, columns, even, count, adds, place[TILE], mirror[TILE]; } tile;
typedef struct { int64_t count; const tile *tiles; const double *entries; const int32_t *columns; } tiles;

/* With the last path again in the spare lanes. */
INLINE vec in_lanes(const double *values, int64_t first, int64_t count) {
  if (first + LANES <= count) return *(const vec *)(values + first);
  vec out;
  EACH_LANE out[lane] = values[first + lane < count ? first + lane : count - 1];
  return out;
}

/* From [row][count] to [block][row]. Row i comes from row order[i], times its entry of `scales` if
 * there are any. */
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

INLINE void apply_tile(int width, const tiles *m, const tile *own, vec *x, int64_t stride) {
  const double *entry = m->entries + (int64_t)own->entries * TILE;
  vec even[TILE][2], odd[TILE][2];
  sum_columns(width, 0, own->even, entry, m->columns + own->columns, x, stride, even);
  if (own->adds) {
    EACH_OF_TILE x[k * stride + own->place[i]] += even[i][k];
    return;
  }
  sum_columns(width, own->even, own->count, entry, m->columns + own->columns, x, stride, odd);
  EACH_OF_TILE {
    x[k * stride + own->mirror[i]] = even[i][k] - odd[i][k];
    x[k * stride + own->place[i]] = even[i][k] + odd[i][k];
  }
}

/* The `increments` are [mode][path], and go to `start` and on in each block. */
void synthesise(const tiles *given, int64_t start, int64_t modes, int64_t stride, int64_t paths,
                const double *increments, vec *x) {
  const tiles m = *given;
  const int64_t blocks = (paths + LANES - 1) / LANES;
  for (int64_t first = 0; first < blocks; first += SHARING) {
    for (int64_t block = first; block < first + SHARING && block < blocks; block++)
      for (int64_t mode = 0; mode < modes; mode++)
        x[block * stride + start + mode] = in_lanes(increments + mode * paths, block * LANES, paths);
    for (const tile *own = m.tiles; own < m.tiles + m.count; own++)
      for (int64_t block = first; block < first + SHARING && block < blocks; block += 2) {
        if (block + 1 < blocks) apply_tile(2, &m, own, x + block * stride, stride);
        else apply_tile(1, &m, own, x + block * stride, stride);
      }
  }
}
