/* Solving J d = r in every lane at once. A lane's result depends on that lane alone. */

typedef __typeof__(_Generic((real)0, float: (int32_t)0, double: (int64_t)0)) flag;
typedef flag flags __attribute__((vector_size(sizeof(pack))));
#define ZERO ((pack){0})
#define EACH_ROW(i) for (int64_t i = 0, end = p->layout->free; i < end; i++)

INLINE pack choose(flags condition, pack yes, pack no) {
  return (pack)((condition & (flags)yes) | (~condition & (flags)no));
}

INLINE pack magnitude(pack a) { return choose(a < 0, -a, a); }

INLINE int some(flags condition) {
  int found = 0;
  for (int lane = 0; lane < LANES * (int)PACK; lane++) found |= condition[lane] != 0;
  return found;
}

/* out = J x, where x is 0 at the constrained degrees of freedom; returns x . out. */
INLINE pack multiply(const step *p, const pack *jacobian, const pack *x, pack *out) {
  const matrix constant = *p->constant;
  pack product = {0};
  int64_t k = 0;
  EACH_ROW(i) {
    pack sum = {0};
    if (!WHOLE_IN_SLOTS) EACH_OF_FIELDS(f) { /* as `row_times` */
      int64_t segment = i * FIELDS + f;
      pack own = x[FIELDS > 1 ? constant.anchor[segment] : i], part = p->scaled_sum[segment] * own;
      for (int64_t e = constant.start[segment], stop = constant.start[segment + 1]; e < stop; e++)
        part += p->scaled_value[e] * (x[constant.column[e]] - own);
      sum += part;
    }
    for (int64_t stop = p->row_start[i + 1]; k < stop; k++) sum += jacobian[p->slot[k]] * x[p->column[k]];
    out[i] = sum, product += sum * x[i];
  }
  return product;
}

/* z = (I + L)^-1 r; returns z . D^-1 z. */
INLINE pack forward(const step *p, const pack *r, pack *z) {
  pack product = {0};
  int64_t k = 0;
  EACH_ROW(i) {
    pack y = r[i];
    for (int64_t stop = p->lower_start[i + 1]; k < stop; k++) y -= p->lower[k] * z[p->lower_column[k]];
    z[i] = y, product += p->inverse_diagonal[i] * y * y;
  }
  return product;
}

/* z = (I + U)^-1 D^-1 z; and, given a direction, direction = keep z + turn direction. */
INLINE void backward(const step *p, pack *z, pack keep, pack turn, pack *direction) {
  int64_t k = p->upper_start[p->layout->free] - 1;
  for (int64_t i = p->layout->free - 1; i >= 0; i--) {
    pack y = p->inverse_diagonal[i] * z[i];
    for (int64_t stop = p->upper_start[i]; k >= stop; k--) y -= p->upper[k] * z[p->upper_column[k]];
    z[i] = y;
    if (direction) direction[i] = keep * y + turn * direction[i];
  }
}

INLINE pack diagonal(const step *p, const pack *jacobian, int64_t i) {
  return jacobian[i] + (real)(SINGLE ? 0 : p->slot_constant[i]);
}

/* Turn the direction towards the preconditioned r; returns their product. All paths share one
 * factor, but for the `stiff` ones, where the drift outweighs it: those use their own diagonal. */
INLINE pack next_direction(const step *p, const pack *jacobian, flags active, flags stiff, pack last,
                           const pack *r, pack *z, pack *direction) {
  pack product = choose(stiff, ZERO, forward(p, r, z));
  if (some(stiff)) EACH_ROW(i) product += choose(stiff, r[i] * r[i] / magnitude(diagonal(p, jacobian, i)), ZERO);
  pack turn = choose(active, product / last, ZERO);
  backward(p, z, choose(stiff, ZERO, ZERO + 1), turn, direction);
  if (some(stiff)) EACH_ROW(i) direction[i] += choose(stiff, r[i] / magnitude(diagonal(p, jacobian, i)), ZERO);
  return product;
}

/* Conjugate gradients in the `active` lanes, until each residual's norm is below its `goal`.
 * Overwrites r. Returns the iterations, and leaves `active` set where they did not suffice. */
INLINE flags conjugate_gradients(const step *p, const pack *jacobian, flags *active, flags *indefinite,
                                 pack goal, pack *r, pack *d, pack *direction, pack *z) {
  flags stiff = {0}, count = {0}, going = *active;
  EACH_ROW(i) stiff |= diagonal(p, jacobian, i) > 4 * p->factored_diagonal[i], d[i] = ZERO;
  memset(direction, 0, p->layout->dofs * sizeof(pack)), stiff &= going;
  pack product = ZERO + INFINITY;
  for (int64_t iteration = 0; some(going) && iteration < 100 + 2 * p->layout->free; iteration++) {
    product = next_direction(p, jacobian, going, stiff, product, r, z, direction);
    pack curvature = multiply(p, jacobian, direction, z), squares = {0}; /* z now holds J direction */
    flags convex = curvature > 0;
    pack length = choose(going & convex, product / curvature, ZERO);
    EACH_ROW(i) {
      pack left = r[i] - length * z[i];
      d[i] += length * direction[i], r[i] = left, squares += p->norm_weight[i] * left * left;
    }
    count -= going, *indefinite |= going & (curvature < 0);
    going &= convex & (squares > goal * goal);
  }
  *active = going;
  return count;
}

/* The symmetric solves of the pack that starts at block `first`, on residuals scaled to size 1. */
APART void solve_symmetric(const step *given, int64_t first, const vec *residuals, vec *corrections) {
  const step copy = *given, *p = &copy; /* which no store can change */
  const layout *s = p->layout;
  pack *r = p->work, *d = r + s->dofs, *z = d + s->dofs, *direction = z + s->dofs, goal = {0};
  flags active = {0}, indefinite = {0};
  double unit = sqrt(s->mass[0] * p->norm_weight[0]); /* the weights are unit^2 / mass */
  EACH_OF_PACK(first) {
    mask going = COUNTS(STATUS) == GOING;
    EACH_LANE active[block % PACK * LANES + lane] = going[lane];
    vec norm = BY_FIELD(KIND(residual), 0), inverse = where(going, 1 / (unit * norm), V(0.0));
    /* The offset keeps the tails of a local residual from the slow subnormal floats. */
    EACH_FREE(i) ((rvec *)(r + i))[block % PACK] = NARROW(inverse * OF_BLOCK(residuals)[i] + (SINGLE ? 1e-14 : 0));
    ((rvec *)&goal)[block % PACK] = NARROW(larger(larger(NUMBERS(FORCING), V(SINGLE ? 1e-10 : 1e-30)), 0.5 * BY_FIELD(TARGET, 0) / norm));
  }
  flags count = conjugate_gradients(p, p->jacobian + first / PACK * p->slots, &active, &indefinite, goal, r, d, direction, z);
  EACH_OF_PACK(first) {
    mask going = COUNTS(STATUS) == GOING;
    vec size = p->scale * unit * BY_FIELD(KIND(residual), 0);
    EACH_FREE(i) OF_BLOCK(corrections)[i] = (vec)((mask)(size * WIDEN(((rvec *)(d + i))[block % PACK])) & going);
    EACH_LANE {
      int place = block % PACK * LANES + lane;
      COUNTS(LINEAR_ITERATIONS)[lane] += count[place];
      if (active[place]) COUNTS(PRECISE)[lane] = 0;
      if (indefinite[place]) COUNTS(STATUS)[lane] = INDEFINITE;
    }
  }
}

#define CHAINS 3

/* Thomas's algorithm, for `width` blocks at once since each is one chain of divisions. Pivots are
 * made from the rows' sums, as Grassmann, Taksar and Heyman do, so that no stiff flux cancels. */
INLINE void solve_tridiagonal(const step *p, int64_t first, int width, const vec *residuals, vec *corrections) {
  const layout *s = p->layout;
  const int32_t *slot = p->slot;
  const double *constant = p->slot_constant, *free_sums = p->free_sums;
  const int64_t n = s->free, dofs = s->dofs, slots = p->slots;
  const vec *jacobian = (const vec *)p->jacobian + first * slots, *r = residuals + first * dofs;
  vec *d = corrections + first * dofs, *ratio = (vec *)p->work, kept[CHAINS] = {{0}}, y[CHAINS] = {{0}}, least[CHAINS];
  for (int k = 0; k < width; k++) least[k] = V(INFINITY);
  for (int64_t i = 0; i < n; i++) {
    int32_t before = i ? slot[3 * i - 1] : slots - 1, after = i + 1 < n ? slot[3 * i + 1] : slots - 1;
    for (int k = 0; k < width; k++) {
      const vec *own = jacobian + k * slots;
      vec low = {0}, high = {0};
      if (i) low = own[before];
      if (i + 1 < n) high = own[after];
      /* A huge slope at one point would leave a pivot of round-off's size, and of any sign. */
      vec sum = free_sums[i] + own[i] + low + high + 1e-13 * v_abs(own[i]);
      low += constant[before], high += constant[after];
      vec pivot = (sum - high) - low * kept[k], inverse = 1 / pivot;
      kept[k] = (sum - low * kept[k]) * inverse, ratio[width * i + k] = high * inverse;
      d[k * dofs + i] = y[k] = (r[k * dofs + i] - low * y[k]) * inverse;
      least[k] = where(pivot < least[k], pivot, least[k]);
    }
  }
  for (int64_t i = n - 2; i >= 0; i--)
    for (int k = 0; k < width; k++) d[k * dofs + i] = y[k] = d[k * dofs + i] - ratio[width * i + k] * y[k];
  for (int64_t block = first; block < first + width; block++) {
    mask going = COUNTS(STATUS) == GOING;
    COUNTS(LINEAR_ITERATIONS) -= going;
    EACH_LANE if (going[lane] && least[block - first][lane] <= 0) COUNTS(STATUS)[lane] = INDEFINITE;
    if (any(~going)) EACH_FREE(i) OF_BLOCK(corrections)[i] = (vec)((mask)OF_BLOCK(corrections)[i] & going);
  }
}
