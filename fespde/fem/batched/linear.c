/* Solves J d = r in every lane at once. A lane's result depends on that lane alone. */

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

/* Writes out = J x, where x is 0 at the constrained dofs, and returns the product of x and out. */
APART pack multiply(const step *given, const pack *jacobian, const pack *x, pack *out) {
  const step copy = *given, *p = &copy; /* No store can change a copy, so it stays in registers. */
  const matrix constant = *p->constant;
  pack product = {0};
  EACH_ROW(i) {
    pack sum = ROW_SUM(ZERO, p->row_start + i, jacobian[p->slot[k]] * x[p->column[k]]);
    if (!SINGLE) *(rvec *)&sum += NARROW(row_times(&constant, i, (const vec *)x));
    else if (!WHOLE_IN_SLOTS) sum += ROW_SUM(ZERO, p->single_start + i, p->single_value[k] * x[p->single_column[k]]);
    out[i] = sum, product += sum * x[i];
  }
  return product;
}

/* Writes z = (I + U)^-1 D^-1 (I + L)^-1 r. If K is symmetric, it returns the product of r and z.
 * The entries next to the diagonal are apart, so that the value found last need not go through memory. */
INLINE pack sweeps(const step *given, const pack *r, pack *z, int tridiagonal) {
  const step copy = *given, *p = &copy;
  pack product = {0}, y = {0};
  EACH_ROW(i) {
    pack far = r[i];
    if (!tridiagonal) far = ROW_SUM(far, p->lower_start + i, p->lower[k] * z[p->lower_column[k]]);
    z[i] = y = far + p->before[i] * y, product += p->inverse_diagonal[i] * y * y;
  }
  for (int64_t last = p->layout->free - 1, i = last; i >= 0; i--) {
    pack far = p->inverse_diagonal[i] * z[i];
    if (!tridiagonal) far = ROW_SUM(far, p->upper_start + (last - i), p->upper[k] * z[p->upper_column[k]]);
    z[i] = y = far + p->after[i] * y;
  }
  return product;
}

APART pack precondition(const step *p, const pack *r, pack *z) { return sweeps(p, r, z, 0); }

INLINE pack diagonal(const step *p, const pack *jacobian, int64_t i) {
  return jacobian[i] + (real)(SINGLE ? 0 : p->slot_constant[i]);
}

/* Runs conjugate gradients in the `active` lanes, until each residual's norm is below its `goal`. The first
 * `direction` is given, and r is overwritten. All paths share one factor, but for the `stiff` ones,
 * where the drift outweighs it: those use their own diagonal.
 * Returns the iterations, and leaves `active` set where they did not suffice. */
INLINE flags conjugate_gradients(const step *p, const pack *jacobian, flags *active, flags *indefinite,
                                 pack goal, pack *r, pack *d, pack *direction, pack *z) {
  flags stiff = {0}, count = {0}, going = *active;
  pack product = {0};
  EACH_ROW(i) stiff |= diagonal(p, jacobian, i) > 4 * p->factored_diagonal[i], d[i] = ZERO, product += r[i] * direction[i];
  stiff &= going;
  for (int64_t iteration = 0; some(going) && iteration < 100 + 2 * p->layout->free; iteration++) {
    pack last = product, *next = iteration ? z : direction;
    if (iteration) product = precondition(p, r, z);
    if (some(stiff)) {
      pack jacobi = {0};
      EACH_ROW(i) next[i] = choose(stiff, r[i] / magnitude(diagonal(p, jacobian, i)), next[i]), jacobi += r[i] * next[i];
      product = choose(stiff, jacobi, product);
    }
    pack turn = choose(going, product / last, ZERO);
    if (iteration) EACH_ROW(i) direction[i] = z[i] + turn * direction[i];
    pack curvature = multiply(p, jacobian, direction, z), squares = {0}; /* Now z is J direction. */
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

/* Returns what the residuals of a block with one field are divided by, to have size 1. */
INLINE vec residual_unit(const step *p, int64_t block) {
  return sqrt(p->layout->mass[0] * p->norm_weight[0]) * BY_FIELD(KIND(residual), 0); /* The root is the mean mass's. */
}

/* Writes the residuals of a pack, scaled to size 1. A path that is not going gets zeros. */
INLINE void unit_residuals(const step *p, int64_t first, const vec *residuals, pack *r) {
  const layout *s = p->layout;
  EACH_OF_PACK(first) {
    vec inverse = where(COUNTS(STATUS) == GOING, 1 / residual_unit(p, block), V(0.0));
    /* The offset keeps the tails of a local residual from the slow subnormal floats. */
    EACH_FREE(i) OF_PACK(r[i]) = NARROW(inverse * OF_BLOCK(residuals)[i] + (SINGLE ? 1e-14 : 0));
  }
}

/* Solves the symmetric systems of the pack that starts at block `first`. */
APART void solve_symmetric(const step *given, int64_t first, const vec *residuals, vec *corrections) {
  const step copy = *given, *p = &copy;
  const layout *s = p->layout;
  pack *r = p->work, *d = r + s->dofs, *z = d + s->dofs, *direction = z + s->dofs, goal = {0};
  flags active = {0}, indefinite = {0};
  unit_residuals(p, first, residuals, r);
  if (p->predicted[first]) direction = p->directions + first / PACK * s->dofs, p->predicted[first] = 0;
  else precondition(p, r, direction);
  EACH_OF_PACK(first) {
    EACH_LANE active[block % PACK * LANES + lane] = COUNTS(STATUS)[lane] == GOING ? -1 : 0;
    vec needed = 0.5 * BY_FIELD(TARGET, 0) / BY_FIELD(KIND(residual), 0);
    OF_PACK(goal) = NARROW(larger(p->progress->margin * larger(NUMBERS(FORCING), needed), V(SINGLE ? 1e-10 : 1e-30)));
  }
  flags count = conjugate_gradients(p, p->jacobian + first / PACK * p->slots, &active, &indefinite, goal, r, d, direction, z);
  EACH_OF_PACK(first) {
    mask going = COUNTS(STATUS) == GOING;
    vec size = p->scale * residual_unit(p, block);
    EACH_FREE(i) OF_BLOCK(corrections)[i] = (vec)((mask)(size * WIDEN(OF_PACK(d[i]))) & going);
    EACH_LANE {
      int place = block % PACK * LANES + lane;
      COUNTS(LINEAR_ITERATIONS)[lane] += count[place];
      if (active[place]) COUNTS(PRECISE)[lane] = 0;
      if (indefinite[place]) COUNTS(STATUS)[lane] = INDEFINITE;
    }
  }
}

#define CHAINS 3

/* Runs Thomas's algorithm, for `width` blocks at once since each is one chain of divisions. Pivots
 * are made from the rows' sums, as Grassmann, Taksar and Heyman do, so that no stiff flux cancels. */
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
      const vec *entries = jacobian + k * slots;
      vec low = {0}, high = {0};
      if (i) low = entries[before];
      if (i + 1 < n) high = entries[after];
      /* A huge derivative at one point would leave a pivot of round-off's size, and of any sign. */
      vec sum = free_sums[i] + entries[i] + low + high + 1e-13 * v_abs(entries[i]);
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
