/* A step's right-hand side, residual and damped Newton correction, block by block. */

#define FIRST_FORCING 5e-4

enum { RESIDUAL, STATE, ROUNDING };
#define NORM(kind) p->norms[(kind) * p->blocks + block]

/* field = (the noise's matrix) x increments. */
static void synthesise(const step_system *s, const vec *increments, vec *field) {
  const double *entry = s->noise;
  for (int64_t row = 0; row < s->noise_rows; row += TILE) {
    vec sum[TILE] = {{0}};
    for (int64_t mode = 0; mode < s->modes; mode++, entry += TILE)
      for (int i = 0; i < TILE; i++) sum[i] += entry[i] * increments[mode];
    for (int i = 0; i < TILE; i++) field[row + i] = sum[i];
  }
}

static void measure(const step_system *s, paths *p, int64_t block, const vec *u, vec drift) {
  const vec *load = p->load + block * s->nodes, *residual = p->residual + block * s->nodes;
  vec of_residual = {0}, of_load = {0}, of_mass = {0}, of_constant = {0};
  EACH_FREE(i) {
    vec m = s->slot_mass[i] * u[i], k = s->slot_constant[i] * u[i];
    of_residual += residual[i] * residual[i], of_load += load[i] * load[i];
    of_mass += m * m, of_constant += k * k;
  }
  NORM(RESIDUAL) = v_sqrt(of_residual);
  NORM(STATE) = v_sqrt(v_max(of_load, of_mass));
  NORM(ROUNDING) = v_sqrt(of_load) + v_sqrt(of_constant) + v_sqrt(drift);
}

/* One block's residual, Jacobian and norms at u. */
static void evaluate_block(const step_system *s, paths *p, int64_t block, const vec *u, double t) {
  const vec *load = p->load + block * s->nodes;
  vec *residual = p->residual + block * s->nodes, *jacobian = p->jacobian + block * s->slots;
  for (int64_t slot = 0; slot < s->slots; slot++) jacobian[slot] = V(s->slot_constant[slot]);
  EACH_FREE(i) residual[i] = row_times(s->row_start, s->column, s->constant, i, u) - load[i];
  vec drift = p->add_drift(s, u, t, residual, jacobian);
  memset(residual + s->free, 0, (s->nodes - s->free) * sizeof(vec));
  measure(s, p, block, u, drift);
}

void evaluate(const step_system *s, paths *p, const vec *u, double t) {
  for (int64_t block = 0; block < p->blocks; block++)
    evaluate_block(s, p, block, u + block * s->nodes, t);
}

/* Make the load of the step from time t, with increments[mode][count]. If the residual is still
 * that of the last solve, only its load has changed, which saves an evaluation. */
void begin(const step_system *s, paths *p, const vec *state, int64_t count,
           const double *increments, double t) {
  vec *field = p->noise + (s->noise ? s->modes : 0), *fresh = p->work + 3 * s->nodes;
  for (int64_t block = 0; block < p->blocks; block++) {
    const vec *u = state + block * s->nodes;
    vec *load = p->load + block * s->nodes, *residual = p->residual + block * s->nodes;
    for (int64_t mode = 0; mode < s->modes; mode++) EACH_LANE {
      int64_t path = block * LANES + lane;
      p->noise[mode][lane] = increments[mode * count + (path < count ? path : count - 1)];
    }
    synthesise(s, p->noise, field);
    EACH_FREE(i) fresh[i] = row_times(s->row_start, s->column, s->mass, i, u);
    p->add_load(s, u, field, t, fresh);
    EACH_FREE(i) residual[i] += load[i] - fresh[i], load[i] = fresh[i];
    measure(s, p, block, u, V(0.0));
    p->best[block] = V(INFINITY), p->previous[block] = V(0.0);
  }
}

/* Shorten the correction d until the residual is the least so far, or the step's convex energy
 * is still falling at u - d. Leaves the residual and the Jacobian of that point. */
static void search_line(const step_system *s, paths *p, int64_t block, mask active, const vec *u,
                        double t, vec *d) {
  vec *trial = p->work + 3 * s->nodes, *residual = p->residual + block * s->nodes;
  vec best = p->best[block] = v_min(p->best[block], NORM(RESIDUAL)), factor = V(1.0);
  for (int64_t i = s->free; i < s->nodes; i++) trial[i] = u[i], d[i] = V(0.0);
  for (int attempt = 0;; attempt++) {
    EACH_FREE(i) d[i] = where(factor > 0, factor * d[i], V(0.0)), trial[i] = u[i] - d[i];
    evaluate_block(s, p, block, trial, t);
    active &= ~(NORM(RESIDUAL) < 0.999 * best) & (factor > 0);
    if (!any(active)) return;
    vec descent = {0};
    EACH_FREE(i) descent += residual[i] * d[i];
    mask finite = v_finite(NORM(RESIDUAL));
    active &= ~(finite & (descent >= 0));
    if (!any(active)) return;
    factor = where(active, (attempt < 200 ? 1.0 : 0.0) * where(finite, V(0.5), V(0.1)), V(1.0));
  }
}

/* The damped Newton correction of every unsolved path; zero for the others. */
void correct(const step_system *s, paths *p, const vec *state, vec *correction, double t) {
  for (int64_t block = 0; block < p->blocks; block++) {
    vec *d = correction + block * s->nodes, *residual = p->residual + block * s->nodes;
    const vec *jacobian = p->jacobian + block * s->slots;
    mask active, count;
    EACH_LANE active[lane] = -p->unsolved[block * LANES + lane];
    if (!any(active)) {
      memset(d, 0, s->nodes * sizeof(vec));
      continue;
    }
    if (s->tridiagonal) {
      solve_tridiagonal(s, jacobian, residual, d, p->work);
      EACH_FREE(i) d[i] = where(active, d[i], V(0.0));
      count = -active;
    } else {
      /* Solve no further than Newton's quadratic convergence can use (Eisenstat and Walker). */
      vec norm = NORM(RESIDUAL), gain = norm / p->previous[block];
      vec forcing = where(p->previous[block] > 0, v_min(gain * gain, V(1e-2)), V(FIRST_FORCING));
      vec goal = v_max(forcing * norm, 0.5 * p->target[block]);
      count = solve_iteratively(s, jacobian, active, goal, residual, d, p->work);
      p->previous[block] = norm;
    }
    EACH_LANE p->linear_iterations[block * LANES + lane] += count[lane];
    search_line(s, p, block, active, state + block * s->nodes, t, d);
  }
}
