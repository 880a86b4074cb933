/* These are the SNES's callbacks, with PETSc's signatures, so that a solve does not return to Python.
 * solver.py passes in PETSc's functions, which spares the compiler PETSc's headers. */

typedef struct {
  int64_t converged, out_of_iterations, stalled; /* These are PETSc's codes for the reasons. */
  const step *step;
  void *snes, *solution, *residual, *correction; /* These are PETSc's objects. */
  int (*get_array)(void *, vec **), (*restore_array)(void *, vec **);
  int (*get_read)(void *, vec **), (*restore_read)(void *, vec **);
  int (*get_context)(void *, void *), (*get_update)(void *, void **);
  int (*compute_function)(void *, void *, void *), (*set_norms)(void *, double, double, double);
  int64_t (*judge)(progress *, int64_t), (*stagnant)(progress *), (*shorten)(progress *);
  void (*depart)(progress *), (*examine)(vec *, vec *);
} callbacks;

int snes_function(void *snes, void *state, void *out, const callbacks *c) {
  vec *x, *f;
  if (c->get_read(state, &x) || c->get_array(out, &f)) return 1;
  residual(c->step, x, f);
  return c->restore_read(state, &x) || c->restore_array(out, &f);
}

int snes_jacobian(void *snes, void *state, void *operator, void *matrix, const callbacks *c) {
  vec *x;
  if (c->get_read(state, &x)) return 1;
  jacobian(c->step, 0, x);
  return c->restore_read(state, &x);
}

/* `get_context` cannot come from the context, so it is set once for the library. */
static int (*pc_context)(void *, void *);
void remember(const callbacks *c) { pc_context = c->get_context; }

int pc_apply(void *pc, void *right, void *out) {
  const callbacks *c;
  vec *r, *d;
  if (pc_context(pc, &c) || c->get_read(right, &r) || c->get_array(out, &d)) return 1;
  solve(c->step, r, d);
  return c->restore_read(right, &r) || c->restore_array(out, &d);
}

/* This does what `Progress.search_line` does. The whole step is taken in the pass that measures it. */
int search_line(void *line_search, callbacks *c) {
  const step *p = c->step;
  vec *x, *f, *d;
  if (c->get_update(c->snes, &c->correction) || c->get_array(c->correction, &d)) return 1;
  for (int first = 1; first || c->shorten(p->progress); first = 0) {
    if (c->get_array(c->solution, &x) || c->get_read(c->residual, &f)) return 1;
    if (first) measure_correction(p, x, f, d, 1), c->depart(p->progress);
    else move(p, x, d);
    vec *residuals = f;
    if (c->restore_array(c->solution, &x) || c->restore_read(c->residual, &f)) return 1;
    if (c->compute_function(c->snes, c->solution, c->residual)) return 1;
    if (c->stagnant(p->progress)) c->examine(residuals, d);
  }
  vec squares = {0};
  EACH_BLOCK squares += v_finite_or_zero(NUMBERS(PLAIN) * NUMBERS(PLAIN));
  double sum = 0;
  EACH_LANE sum += squares[lane];
  return c->restore_array(c->correction, &d) || c->set_norms(line_search, 0, sqrt(sum), 0);
}

int snes_converged(void *snes, int iteration, double x, double step_norm, double f, int *reason, const callbacks *c) {
  progress *record = c->step->progress;
  if (c->judge(record, 0)) return *reason = 0;
  int64_t worst = SOLVED;
  for (int64_t path = 0; path < record->paths; path++)
    if (record->counts[STATUS * record->paths + path] > worst) worst = record->counts[STATUS * record->paths + path];
  *reason = worst == SOLVED ? c->converged : worst == OUT_OF_ITERATIONS ? c->out_of_iterations : c->stalled;
  return 0;
}
