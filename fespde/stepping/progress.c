/* This follows each path through Newton's method, and decides its verdict, its step length and its
 * linear tolerance. A `vec` is one double here. */

#define FIRST_FORCING 5e-4
#define LOOSEST_FORCING 1e-2
#define MOST_DAMPED 12 /* Only after so many shortened steps may a field count as having died out. */
#define STAGNATION(iteration) ((iteration) > 2 ? 0.1 : 0.6) /* A residual that keeps more is examined. */

#define EACH_FIELD(f) for (int f = 0; f < p->fields; f++)
#define EACH_PATH(condition) for (int64_t path = 0; path < p->paths; path++) if (condition)
#define OF_FIELD(kind, f) p->by_field[((kind) * p->fields + (f)) * p->paths + path]
#define MEASURE(name, f) OF_FIELD(KIND(name), f)
#define NUMBER(kind) p->numbers[(kind) * p->paths + path]
#define COUNT(kind) p->counts[(kind) * p->paths + path]

/* Applies the rule of stopping.h for a solver in NumPy. The verdicts replace `precise`. */
void apply_rule(int64_t paths, int64_t fields, const measures *m, double tolerance, mask *precise) {
  for (int64_t i = 0; i < paths; i++) precise[i] = solved(m + i * fields, fields, -precise[i], tolerance);
}

/* Collects a path's measures.
 * Rounding is judged from the condition number, until a path stagnates and is examined. */
INLINE void gather(const progress *p, int64_t path, measures *m) {
  EACH_FIELD(f) {
    for (int kind = 0; kind < MEASURES; kind++) ((vec *)(m + f))[kind] = V(OF_FIELD(kind, f));
    if (!COUNT(EXAMINED)) m[f].noise = m[f].floor = V(0.0);
    m[f].noise = larger(m[f].noise, ROUND_OFF * m[f].size);
    m[f].floor = larger(larger(m[f].floor, m[f].noise), ROUND_OFF * p->condition * m[f].size);
  }
}

/* Returns whether no field's residual needs to be, or can be, made smaller. */
INLINE int at_round_off(const progress *p, const measures *m) {
  EACH_FIELD(f) {
    vec level = larger(m[f].floor, allowed_error(m + f, p->tolerance));
    if (!(m[f].residual[0] <= level[0] && isfinite(level[0]))) return 0;
  }
  return 1;
}

/* Returns the residual over the previous one, in a norm in which no field's units matter. */
INLINE double gain(const progress *p, const measures *m) {
  if (p->fields == 1) return m->residual[0] / m->previous[0];
  double now = 0, before = 0;
  EACH_FIELD(f) {
    double unit = fmax(m[f].previous[0], m[f].correction[0]) + m[f].floor[0] + NEGLIGIBLE;
    now = hypot(now, m[f].residual[0] / unit), before = hypot(before, m[f].previous[0] / unit);
  }
  return now / before;
}

/* Over the first paths, this counts the Newton iterations, the linear iterations, the most Newton
 * iterations of one path, and the unsolved paths. */
void tally(const progress *p, int64_t paths, int64_t *out) {
  out[0] = out[1] = out[2] = out[3] = 0;
  EACH_PATH(path < paths) {
    out[0] += COUNT(ITERATIONS), out[1] += COUNT(LINEAR_ITERATIONS), out[3] += COUNT(STATUS) != SOLVED;
    if (COUNT(ITERATIONS) > out[2]) out[2] = COUNT(ITERATIONS);
  }
}

void begin(progress *p) {
  EACH_PATH(1) {
    for (int kind = STATUS; kind <= STALLS; kind++) COUNT(kind) = 0;
    EACH_FIELD(f) MEASURE(previous, f) = MEASURE(correction, f) = MEASURE(earlier, f) = INFINITY;
    NUMBER(LEAST) = INFINITY;
  }
}

/* Returns how many paths go on. With `reopen`, a solved path that has been moved is judged anew. */
INLINE int64_t judge_paths(progress *p, int64_t reopen, measures *m) {
  int64_t going = 0;
  EACH_PATH(COUNT(STATUS) == GOING || (reopen && COUNT(STATUS) == SOLVED)) {
    gather(p, path, m);
    int level = at_round_off(p, m), stalls = 0;
    if (COUNT(STATUS) == SOLVED && (level || NUMBER(PLAIN) <= p->absolute)) continue;
    mask precise = {-(COUNT(ITERATIONS) && (p->direct || COUNT(PRECISE)))};
    double factor = amplification(m, p->fields, p->tolerance)[0];
    EACH_FIELD(f) {
      OF_FIELD(TARGET, f) = allowed_error(m + f, p->tolerance)[0] / factor;
      stalls |= corrections_stall(m + f)[0] != 0;
    }
    int over = COUNT(DAMPED) > MOST_DAMPED;
    EACH_FIELD(f) over &= died_out(m + f, V(OF_FIELD(PEAK, f)), p->tolerance)[0] || m[f].residual[0] <= OF_FIELD(TARGET, f);
    COUNT(STALLS) = level && precise[0] && stalls ? COUNT(STALLS) + 1 : 0;
    COUNT(STATUS) = !isfinite(NUMBER(PLAIN)) ? NOT_FINITE
      : NUMBER(PLAIN) <= p->absolute || over || solved(m, p->fields, precise, p->tolerance)[0] ? SOLVED
      : COUNT(STALLS) > 16 ? IMPRECISE
      : COUNT(ITERATIONS) >= p->limit ? OUT_OF_ITERATIONS : GOING;
    if (COUNT(STATUS) == SOLVED) EACH_FIELD(f) OF_FIELD(PEAK, f) = fmax(OF_FIELD(PEAK, f), m[f].size[0]);
    if (COUNT(STATUS) != GOING) continue;
    /* Solve no further than Newton's quadratic convergence can use (Eisenstat and Walker). */
    double last = COUNT(ITERATIONS) ? gain(p, m) : 0;
    NUMBER(FORCING) = level ? 0 : COUNT(ITERATIONS) ? fmin(last * last, LOOSEST_FORCING) : FIRST_FORCING;
    COUNT(PRECISE) = level, going++;
    EACH_FIELD(f) MEASURE(earlier, f) = MEASURE(correction, f), MEASURE(previous, f) = MEASURE(residual, f);
  }
  return going;
}

/* The corrections have been measured: give each path that goes on a whole step. */
void depart(progress *p) {
  EACH_PATH(1) {
    if (COUNT(STATUS) == GOING) EACH_FIELD(f) if (!isfinite(MEASURE(correction, f))) COUNT(STATUS) = STALLED;
    int going = COUNT(STATUS) == GOING;
    NUMBER(LENGTH) = COUNT(SEARCHING) = going, COUNT(ITERATIONS) += going;
    if (going) COUNT(EXAMINED) = 0, NUMBER(LEAST) = fmin(NUMBER(LEAST), MEASURE(previous, 0));
  }
}

/* Returns whether some path needs its rounding and its slope measured. */
INLINE int64_t find_stagnant(progress *p, measures *m) {
  int64_t found = 0;
  EACH_PATH(COUNT(SEARCHING)) {
    gather(p, path, m);
    double ratio = gain(p, m);
    int near = ratio < 1; /* The linear solve may have gone no further than the target asked. */
    EACH_FIELD(f) near &= m[f].residual[0] <= 4 * OF_FIELD(TARGET, f);
    if (!(near || ratio <= STAGNATION(COUNT(ITERATIONS))) || COUNT(ITERATIONS) > 8) COUNT(EXAMINED) = 1;
    found |= COUNT(EXAMINED);
  }
  return found;
}

/* Returns whether a path's step has made enough progress to end its line search. */
INLINE int acceptable(const progress *p, int64_t path, const measures *m) {
  if (!isfinite(NUMBER(PLAIN))) return 0;
  if (at_round_off(p, m)) return 1;
  /* The residual is the gradient of an energy, which fell if it is still falling. A step past
   * its minimum must beat every earlier residual, which cannot go on without convergence. */
  if (p->has_energy)
    return m->residual[0] < 0.999 * NUMBER(LEAST) || !COUNT(EXAMINED) || NUMBER(SLOPE) >= 0;
  /* A field may start with no residual at all, and get one from the others' first corrections. */
  if (p->fields > 1 && COUNT(ITERATIONS) <= 8)
    EACH_FIELD(f) if (m[f].residual[0] < 0.5 * m[f].previous[0] && m[f].previous[0] > m[f].floor[0]) return 1;
  return gain(p, m) < 1 - 1e-4 * NUMBER(LENGTH);
}

/* Shorten the steps that made no progress. Returns whether there are any. */
INLINE int64_t shorten_steps(progress *p, measures *m) {
  int64_t found = 0;
  EACH_PATH(COUNT(SEARCHING)) {
    gather(p, path, m);
    if (NUMBER(LENGTH) == 0 || acceptable(p, path, m)) {
      COUNT(SEARCHING) = 0, COUNT(DAMPED) += NUMBER(LENGTH) < 1;
      continue;
    }
    NUMBER(LENGTH) *= isfinite(NUMBER(PLAIN)) ? 0.5 : 0.1, found = 1;
    if (NUMBER(LENGTH) < (p->has_energy ? 1e-60 : 1e-10) && isfinite(NUMBER(PLAIN))) NUMBER(LENGTH) = 0;
    if (NUMBER(LENGTH) < 1e-200) NUMBER(LENGTH) = 0, COUNT(STATUS) = STALLED;
  }
  return found;
}

/* With one field, and a copy of `p` that no store can change, the measures stay in registers. */
#define WITH_MEASURES(function, ...)                                            \
  progress copy = *p;                                                           \
  measures one, several[copy.fields];                                           \
  return copy.fields == 1 ? function(&copy, ##__VA_ARGS__, &one) : function(&copy, ##__VA_ARGS__, several)

int64_t judge(progress *p, int64_t reopen) { WITH_MEASURES(judge_paths, reopen); }
int64_t stagnant(progress *p) { WITH_MEASURES(find_stagnant); }
int64_t shorten(progress *p) { WITH_MEASURES(shorten_steps); }
