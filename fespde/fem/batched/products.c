/* Constant matrices and forms, applied to blocks of paths. */

int64_t pack_size(void) { return PACK; }

/* In differences from the row's own node, so that a flux leaves a constant exactly alone. */
INLINE vec row_times(const matrix *m, int64_t i, const vec *x) {
  vec sum = V(-0.0);
  EACH_OF_FIELDS(f) {
    int64_t segment = i * FIELDS + f;
    vec own = x[FIELDS > 1 ? m->anchor[segment] : i];
    sum += ROW_SUM(m->sum[segment] * own, m->start + segment, m->value[k] * (x[m->column[k]] - own));
  }
  return sum;
}

/* out = the matrix times u, if there is one, plus the form, if there is one. */
INLINE void apply_block(const layout *s, const matrix *given, form *integrate, const region *regions,
                        const vec *u, const vec *const *increments, double t, const double *weight,
                        vec *out) {
  if (given) {
    const matrix m = *given; /* which no store can change */
    EACH_FREE(i) out[i] = row_times(&m, i, u);
  } else
    memset(out, 0, s->free * sizeof(vec));
  if (integrate) integrate(regions, u, increments, t, weight, out);
  memset(out + s->free, 0, (s->dofs - s->free) * sizeof(vec));
}

/* `fields` holds each noise's ΔW for all blocks in turn, `rows` vectors to a block. */
void apply(const layout *s, const matrix *m, form *integrate, const region *regions,
           const double *weight, int64_t noises, int64_t rows, int64_t values, int64_t blocks,
           const vec *u, const vec *fields, const vec *varying, double t, vec *out) {
  const vec *increments[noises + values + 1];
  for (int64_t block = 0; block < blocks; block++) {
    for (int64_t k = 0; k < noises; k++) increments[k] = fields + (k * blocks + block) * rows;
    for (int64_t k = 0; k < values; k++) increments[noises + k] = varying + k * blocks + block;
    apply_block(s, m, integrate, regions, u + block * s->dofs, increments, t, weight, out + block * s->dofs);
  }
}
