/* The residual and the line search of one solve, block by block.
 *
 * The Jacobian of mass(w) - a drift(w) is a constant matrix K, plus what the drift's form adds to it.
 * equations.py fills in the struct below, and reads its layout from this declaration. */

typedef struct {
  int64_t blocks, slots, tridiagonal, symmetric, coefficient_count;
  int64_t sole_mover; /* This says that nothing but this file moves the state in a solve. */
  double t;
  double scale; /* A Jacobian of floats is multiplied by this, to be near 1 in any units. */
  const layout *layout;
  const matrix *constant; /* This is K = M - a (the drift's linear terms). */

  /* The kernels of the drift's other terms and of their Jacobian, with each field's weight in them. */
  form *integrate, *differentiate;
  const region *regions, *jacobian_regions;
  const double *weight, *jacobian_weight;
  const vec *coefficients; /* These are the values that differ by path, as [coefficient][block]. */
  const double *volume;    /* A conserved field has the domain's volume here, and any other has 0. */

  /* The pattern of the Jacobian by rows, each entry's slot, and K's entry in each slot. The slots
   * hold what the form adds to K, or if WHOLE_IN_SLOTS all of the Jacobian. `free_sums` has the sum
   * of each row of K over the free columns. */
  const int32_t *row_start, *column, *slot;
  const double *slot_constant, *free_sums;
  pack *jacobian;

  /* The preconditioner is (I - lower) D (I - upper). The rows of `upper` are reversed, and the entries
   * next to the diagonal are apart, in `before` and `after`. */
  const int32_t *lower_start, *lower_column, *upper_start, *upper_column;
  const real *lower, *upper, *before, *after, *inverse_diagonal, *factored_diagonal;
  const real *norm_weight; /* This is the mean mass over each row's mass. */

  /* For single precision, K times `scale` is also given by plain rows and by slots. */
  const int32_t *single_start, *single_column;
  const real *single_value, *scaled_slots;

  /* If there are `derivatives`, the first Jacobian of a solve is predicted: see jacobian.c. */
  nodal_derivatives *derivatives;
  const double *derivative_numbers;
  const real *half_mass;    /* This is half of M's entry in each slot, times `scale`. */
  const int32_t *slot_ends; /* These are the row and the column of each slot. */
  pack *directions;
  int32_t *predicted;

  const vec *fixed; /* These are the values of the constrained dofs, block by block. */
  const vec *residuals, *known, *guess;
  vec *start;       /* This is the state from which the line search has set out. */
  vec *image;       /* This is mass(state) - a drift(state), in the blocks that are `current`. */
  int32_t *current;
  pack *work;
  progress *progress;
} step;

#define WHOLE_IN_SLOTS (SINGLE && FIELDS == 1 && p->symmetric)
#define APART static __attribute__((noinline)) /* This lets a profile show the function. */
#define EACH_BLOCK for (int64_t block = 0; block < p->blocks; block++)
#define EACH_OF_PACK(first) for (int64_t block = first; block < first + PACK && block < p->blocks; block++)
#define OF_PACK(a) ((rvec *)&(a))[block % PACK]
#define OF_BLOCK(array) ((array) + block * s->dofs)
#define LANES_OF(type, array, row) (((type *)p->progress->array)[(row) * p->blocks + block])
#define BY_FIELD(kind, f) LANES_OF(vec, by_field, (kind) * FIELDS + (f))
#define NUMBERS(kind) LANES_OF(vec, numbers, kind)
#define COUNTS(kind) LANES_OF(mask, counts, kind)

#define COEFFICIENTS_OF(block)                       \
  const vec *coefficients[p->coefficient_count + 1]; \
  for (int k = 0; k < p->coefficient_count; k++) coefficients[k] = p->coefficients + k * p->blocks + block

/* Copies the guess and the boundary values into the state.
 * A block that starts where it ended keeps its image, as it does from one step to the next. */
void start_from(const step *p, const vec *guess, vec *state) {
  const layout *s = p->layout;
  EACH_BLOCK {
    vec *u = OF_BLOCK(state);
    const vec *fixed = p->fixed + block * (s->dofs - s->free);
    const size_t inner = s->free * sizeof(vec), outer = s->dofs * sizeof(vec) - inner;
    if (!p->current[block] || memcmp(u, OF_BLOCK(guess), inner) || memcmp(u + s->free, fixed, outer))
      memcpy(u, OF_BLOCK(guess), inner), memcpy(u + s->free, fixed, outer), p->current[block] = 0;
  }
}

APART void find_image(const step *p, int64_t block, const vec *u) {
  const layout *s = p->layout;
  COEFFICIENTS_OF(block);
  apply_block(s, p->constant, p->integrate, p->regions, u, coefficients, p->t, p->weight, OF_BLOCK(p->image));
  p->current[block] = p->sole_mover;
}

/* Writes the residuals, and measures them and the state.
 * A path that was not finite at the start of the solve takes no part in it. */
void residual(const step *p, const vec *state, vec *residuals) {
  const layout copy = *p->layout, *s = &copy;
  EACH_BLOCK {
    const vec *u = OF_BLOCK(state), *image = OF_BLOCK(p->image);
    const vec *known = OF_BLOCK(p->known), *guess = OF_BLOCK(p->guess);
    vec *out = OF_BLOCK(residuals), plain = {0}, left[FIELDS] = {{0}}, size[FIELDS] = {{0}}, change[FIELDS] = {{0}};
    mask alive = COUNTS(STATUS) != NOT_FINITE;
    if (!p->current[block]) find_image(p, block, u);
    else if (any(COUNTS(ITERATIONS) != 0)) continue; /* The block has not moved, so its residual stands. */
    EACH_FREE(i) {
      vec r = (vec)((mask)(image[i] - known[i]) & alive), square = r * r, moved = u[i] - guess[i];
      vec left_here = s->inverse_mass[i] * square, size_here = s->mass[i] * u[i] * u[i], change_here = s->mass[i] * moved * moved;
      out[i] = r, plain += square;
      OWN_FIELD(f, i) left[f] += left_here, size[f] += size_here, change[f] += change_here;
    }
    for (int64_t i = s->free; i < s->dofs; i++) OWN_FIELD(f, i) out[i] = V(0.0), size[f] += s->mass[i] * u[i] * u[i];
    /* Some of PETSc's methods would let a constrained dof drift, unless it had a residual too. */
    if (!p->sole_mover) for (int64_t i = s->free; i < s->dofs; i++) {
      vec r = out[i] = (vec)((mask)(u[i] - p->fixed[block * (s->dofs - s->free) + i - s->free]) & alive);
      plain += r * r;
      OWN_FIELD(f, i) left[f] += s->mass[i] * r * r;
    }
    EACH_OF_FIELDS(f) {
      BY_FIELD(KIND(residual), f) = v_sqrt(left[f]), BY_FIELD(KIND(size), f) = v_sqrt(size[f]);
      BY_FIELD(KIND(change), f) = v_sqrt(change[f]);
      plain = where(v_finite(left[f] + size[f]) | ~alive, plain, V(NAN));
    }
    NUMBERS(PLAIN) = v_sqrt(plain);
  }
}

/* Measures the corrections and keeps the state that they start from. With `apply` it also takes the
 * whole step. A conserved field's correction is shifted, so that its integral comes out exactly right. */
APART void measure_correction(const step *p, vec *state, const vec *residuals, vec *corrections, int apply) {
  const layout copy = *p->layout, *s = &copy;
  int conserved = 0;
  EACH_OF_FIELDS(f) conserved |= p->volume[f] > 0;
  EACH_BLOCK {
    mask going = COUNTS(STATUS) == GOING;
    if (!any(going)) continue;
    const vec *r = OF_BLOCK(residuals);
    vec *u = OF_BLOCK(state), *d = OF_BLOCK(corrections), *start = OF_BLOCK(p->start), shift[FIELDS] = {{0}}, squares[FIELDS] = {{0}};
    if (conserved) {
      EACH_FREE(i) OWN_FIELD(f, i) shift[f] += r[i] - s->mass[i] * d[i];
      EACH_OF_FIELDS(f) shift[f] = p->volume[f] > 0 ? shift[f] / p->volume[f] : V(0.0);
      EACH_FREE(i) OWN_FIELD(f, i) d[i] += shift[f];
    }
    EACH_FREE(i) {
      vec change = d[i], old = u[i];
      OWN_FIELD(f, i) squares[f] += s->mass[i] * change * change;
      start[i] = old;
      if (apply) u[i] = old - (vec)((mask)change & going);
    }
    p->current[block] = 0;
    EACH_OF_FIELDS(f) BY_FIELD(KIND(correction), f) = where(going, v_sqrt(squares[f]), BY_FIELD(KIND(correction), f));
  }
}

void take_correction(const step *p, vec *state, const vec *residuals, vec *corrections) {
  measure_correction(p, state, residuals, corrections, 0);
}

/* Puts each path that is searching at its step length from the start. */
void move(const step *p, vec *state, const vec *corrections) {
  const layout *s = p->layout;
  EACH_BLOCK if (any(COUNTS(SEARCHING) != 0)) {
    const vec *d = OF_BLOCK(corrections), *start = OF_BLOCK(p->start), length = NUMBERS(LENGTH);
    vec *u = OF_BLOCK(state);
    mask moves = length > 0;
    p->current[block] = 0;
    EACH_FREE(i) u[i] = start[i] - (vec)((mask)(length * d[i]) & moves);
  }
}

/* Writes |J| |start| in two parts, from `within` a row's field and `across` the fields, which tell the
 * residual's rounding error. It also measures the product of the residual and the correction. */
void examine(const step *p, const vec *residuals, const vec *corrections, vec *within, vec *across) {
  const layout *s = p->layout;
  const matrix *m = p->constant;
  EACH_BLOCK if (any((COUNTS(SEARCHING) & COUNTS(EXAMINED)) != 0)) {
    const vec *u = OF_BLOCK(p->start);
    const rvec *slots = (const rvec *)(p->jacobian + block / PACK * p->slots) + block % PACK;
    vec slope = {0};
    EACH_FREE(i) {
      vec sums[2] = {{0}};
      EACH_OF_FIELDS(f) for (int64_t k = m->start[i * FIELDS + f]; k < m->start[i * FIELDS + f + 1]; k++)
        sums[f != FIELD(i)] += fabs(m->value[k]) * (v_abs(u[m->column[k]]) + v_abs(u[m->anchor[i * FIELDS + f]]));
      EACH_OF_FIELDS(f) sums[f != FIELD(i)] += fabs(m->sum[i * FIELDS + f]) * v_abs(u[m->anchor[i * FIELDS + f]]);
      for (int64_t k = p->row_start[i]; k < p->row_start[i + 1]; k++)
        sums[FIELD(p->column[k]) != FIELD(i)] += v_finite_or_zero(v_abs(WIDEN(slots[PACK * p->slot[k]]) * u[p->column[k]])) / p->scale;
      OF_BLOCK(within)[i] = sums[0], OF_BLOCK(across)[i] = sums[1];
      slope += OF_BLOCK(residuals)[i] * OF_BLOCK(corrections)[i];
    }
    NUMBERS(SLOPE) = slope;
  }
}
