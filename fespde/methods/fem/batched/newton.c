/* A step's right-hand side, residual and damped Newton correction, block by block. */

#define FIRST_FORCING 5e-4
#define APART static __attribute__((noinline)) /* so that a profile shows it */

enum { RESIDUAL, STATE, ROUNDING };
#define NORM(kind) p->norms[(kind) * p->blocks + block]
#define EACH_OF_PACK(block, first) \
  for (int64_t block = first; block < first + PACK && block < p->blocks; block++)

int64_t pack_size(void) { return PACK; }

/* Each block's field = (the noise's matrix) x its increments. A tile is fetched once for all. */
APART void synthesise(const step_system *s, paths *p) {
  for (int64_t row = 0; row < s->noise_rows; row += TILE)
    for (int64_t block = 0; block < p->blocks; block++) {
      const double *entry = s->noise + row * s->modes;
      vec *increments = p->noise + block * (s->modes + s->noise_rows), sum[TILE];
      for (int i = 0; i < TILE; i++) sum[i] = V(0.0);
      for (int64_t mode = 0; mode < s->modes; mode++, entry += TILE) {
        __builtin_prefetch(entry + TILE * s->modes, 0, 2); /* the next tile */
        for (int i = 0; i < TILE; i++) sum[i] += entry[i] * increments[mode];
      }
      for (int i = 0; i < TILE; i++) increments[s->modes + row + i] = sum[i];
    }
}

/* Row i of M or K, times a field. */
INLINE vec row_times(const step_system *s, const double *value, int64_t i, const vec *x) {
  vec sum = {0};
  for (int64_t k = s->row_start[i], stop = s->row_start[i + 1]; k < stop; k++)
    sum += value[k] * x[s->column[k]];
  return sum;
}

/* Squared norms of the load, and of the diagonals of M and K times the state. */
typedef struct { vec load, mass, constant; } sizes;

INLINE void add_sizes(sizes *sum, const step_system *s, int64_t i, vec u, vec load) {
  vec m = s->slot_mass[i] * u, k = s->slot_constant[i] * u;
  sum->load += load * load, sum->mass += m * m, sum->constant += k * k;
}

INLINE void set_norms(paths *p, int64_t block, vec residual, sizes of, vec drift) {
  NORM(RESIDUAL) = v_sqrt(residual);
  NORM(STATE) = v_sqrt(v_max(of.load, of.mass));
  NORM(ROUNDING) = v_sqrt(of.load) + v_sqrt(of.constant) + v_sqrt(drift);
}

/* One block's residual, Jacobian and norms at u. */
APART void evaluate_block(const step_system *system, paths *p, int64_t block, const vec *u,
                          double t) {
  const step_system copy = *system, *s = &copy; /* which no store can change */
  const vec *load = p->load + block * s->nodes;
  vec *residual = p->residual + block * s->nodes, squares = {0};
  rvec *jacobian = p->jacobian + block / PACK * PACK * s->slots + block % PACK;
  sizes of = {0};
  for (int64_t slot = 0; slot < s->slots; slot++)
    jacobian[PACK * slot] = (real)(s->scale * s->slot_constant[slot]) - (rvec){0};
  EACH_FREE(i) {
    add_sizes(&of, s, i, u[i], load[i]);
    residual[i] = row_times(s, s->constant, i, u) - load[i];
  }
  vec drift = p->add_drift(system, u, t, residual, jacobian);
  memset(residual + s->free, 0, (s->nodes - s->free) * sizeof(vec));
  EACH_FREE(i) squares += residual[i] * residual[i];
  set_norms(p, block, squares, of, drift);
}

void evaluate(const step_system *s, paths *p, const vec *u, double t) {
  for (int64_t block = 0; block < p->blocks; block++)
    evaluate_block(s, p, block, u + block * s->nodes, t);
}

/* Make the load of the step from time t, with increments[mode][count]. If the residual is still
 * that of the last solve, only its load has changed, which saves an evaluation. */
void begin(const step_system *system, paths *p, const vec *state, int64_t count,
           const double *increments, double t) {
  const step_system copy = *system, *s = &copy;
  int64_t stride = s->modes + s->noise_rows;
  for (int64_t block = 0; block < p->blocks; block++)
    for (int64_t mode = 0; mode < s->modes; mode++) EACH_LANE {
      int64_t path = block * LANES + lane;
      p->noise[block * stride + mode][lane] = increments[mode * count + (path < count ? path : count - 1)];
    }
  synthesise(system, p);
  for (int64_t block = 0; block < p->blocks; block++) {
    const vec *u = state + block * s->nodes;
    const vec *field = p->noise + block * stride + (s->noise ? s->modes : 0);
    vec *load = p->load + block * s->nodes, *residual = p->residual + block * s->nodes;
    vec *fresh = p->trial;
    EACH_FREE(i) fresh[i] = row_times(s, s->mass, i, u);
    p->add_load(system, u, field, t, fresh);
    sizes of = {0};
    vec squares = {0};
    EACH_FREE(i) {
      vec changed = residual[i] + (load[i] - fresh[i]);
      add_sizes(&of, s, i, u[i], fresh[i]);
      residual[i] = changed, load[i] = fresh[i], squares += changed * changed;
    }
    set_norms(p, block, squares, of, V(0.0));
    p->best[block] = V(INFINITY), p->previous[block] = V(0.0);
  }
}

INLINE mask unsolved(const paths *p, int64_t block) {
  mask lanes;
  EACH_LANE lanes[lane] = -p->unsolved[block * LANES + lane];
  return lanes;
}

/* The Newton corrections of the pack that starts at block `first`, divided by `scale` and the
 * residuals' norms. */
APART const rvec *solve_linear(const step_system *system, paths *p, int64_t first) {
  const step_system copy = *system, *s = &copy;
  const pack *jacobian = (const pack *)(p->jacobian + first * s->slots);
  pack *r = p->work, *d = r + s->nodes, *z = d + s->nodes, *direction = z + s->nodes, goal = {0};
  flags active = {0};
  EACH_OF_PACK(block, first) {
    EACH_LANE active[block % PACK * LANES + lane] = unsolved(p, block)[lane];
    const vec *residual = p->residual + block * s->nodes;
    vec norm = NORM(RESIDUAL), inverse = 1 / norm;
    /* The offset keeps the tails of a local residual from the slow subnormal floats. */
    if (any(unsolved(p, block))) EACH_FREE(i)
      ((rvec *)(r + i))[block % PACK] = NARROW(inverse * residual[i] + (sizeof(real) < 8 ? 1e-14 : 0));
    /* Solve no further than Newton's quadratic convergence can use (Eisenstat and Walker). */
    vec gain = norm / p->previous[block];
    vec forcing = where(p->previous[block] > 0, v_min(gain * gain, V(1e-2)), V(FIRST_FORCING));
    ((rvec *)&goal)[block % PACK] = NARROW(v_max(forcing, 0.5 * p->target[block] * inverse));
    p->previous[block] = norm;
  }
  flags count = -active;
  if (!s->tridiagonal) count = solve_iteratively(s, jacobian, active, goal, r, d, direction, z);
  else if (some(active)) solve_tridiagonal(s, jacobian, r, d, z);
  EACH_OF_PACK(block, first) EACH_LANE
    p->linear_iterations[block * LANES + lane] += count[block % PACK * LANES + lane];
  return (const rvec *)d;
}

/* d = the Newton correction, shortened until the residual is the least so far, or the step's
 * convex energy is still falling at u - d. Leaves the residual and the Jacobian of that point. */
APART void search_line(const step_system *s, paths *p, int64_t block, mask active, const vec *u,
                       double t, const rvec *direction, vec *d) {
  vec *trial = p->trial, *residual = p->residual + block * s->nodes;
  vec best = p->best[block] = v_min(p->best[block], NORM(RESIDUAL));
  vec length = where(active, s->scale * NORM(RESIDUAL), V(0.0));
  for (int64_t i = s->free; i < s->nodes; i++) trial[i] = u[i], d[i] = V(0.0);
  for (int attempt = 0;; attempt++) {
    EACH_FREE(i) {
      vec change = v_finite_or_zero(length * WIDEN(direction[PACK * i + block % PACK]));
      d[i] = change, trial[i] = u[i] - change;
    }
    evaluate_block(s, p, block, trial, t);
    active &= ~(NORM(RESIDUAL) < 0.999 * best) & (length > 0);
    if (!any(active)) return;
    vec descent = {0};
    EACH_FREE(i) descent += residual[i] * d[i];
    mask finite = v_finite(NORM(RESIDUAL));
    active &= ~(finite & (descent >= 0));
    if (!any(active)) return;
    length = where(active, where(finite, V(0.5), V(0.1)) * length, length);
    if (attempt >= 200) length = where(active, V(0.0), length);
  }
}

/* The damped Newton correction of every unsolved path; zero for the others. */
void correct(const step_system *s, paths *p, const vec *state, vec *correction, double t) {
  for (int64_t first = 0; first < p->blocks; first += PACK) {
    const rvec *direction = solve_linear(s, p, first);
    EACH_OF_PACK(block, first) {
      vec *d = correction + block * s->nodes;
      mask active = unsolved(p, block);
      if (any(active)) search_line(s, p, block, active, state + block * s->nodes, t, direction, d);
      else memset(d, 0, s->nodes * sizeof(vec));
    }
  }
}

/* Verdict.judge, whose dozen NumPy calls would be a tenth of a step. Returns whether any path is
 * unsolved. limits = {the relative tolerance, the absolute one}. */
int64_t judge(paths *p, const double *limits, double *first, int64_t *iterations, int64_t iteration) {
  int64_t count = p->blocks * LANES, left = 0;
  const double(*norm)[count] = (const void *)p->norms;
  for (int64_t i = 0; i < count; i++) {
    if (!iteration) first[i] = norm[RESIDUAL][i], p->unsolved[i] = 1;
    iterations[i] = iteration ? iterations[i] + p->unsolved[i] : 0;
    double target = limits[0] * fmin(first[i], norm[STATE][i]);
    target = fmax(fmax(target, limits[1]), ROUND_OFF * norm[ROUNDING][i] + NEGLIGIBLE);
    ((double *)p->target)[i] = target;
    left |= p->unsolved[i] &= !(norm[RESIDUAL][i] - target <= 0);
  }
  return left;
}
