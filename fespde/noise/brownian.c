/* Standard Brownian motion on the dyadic intervals; compiled after philox.h.
 *
 * The half-line is tiled by the roots [0,1], [1,2], [2,4], [4,8], ... A root's counter gives its
 * increment and the deviation of its midpoint; any interval's counter gives the deviations of its
 * two halves' midpoints. So any stretch of any path can be made without the rest. */

typedef struct {
  double start, length;
  uint64_t index; /* start / length */
  int scale;      /* log2 length */
} interval;

/* LANES motions, one for each pair of mode and path, and where their increments go. */
typedef struct {
  uint64_t seed;
  word mode, path;
  double start, end;
  int scale;
  uint64_t first;
  double *out, factor;
  int64_t stride;
} motions;

INLINE pair draw(const motions *m, interval i, uint64_t purpose) {
  word zero = {0};
  uint64_t high = i.index >> 32 | (uint64_t)(i.scale + 1024) << 21;
  return normals((block){{zero + (i.index & LOW), zero + high, m->mode + (purpose << 30), m->path}},
                 m->seed);
}

INLINE interval half(interval i, int right) {
  return (interval){i.start + right * i.length / 2, i.length / 2, 2 * i.index + right, i.scale - 1};
}

INLINE interval next_root(interval i) {
  return i.index ? (interval){2 * i.start, 2 * i.length, 1, i.scale + 1} : (interval){1, 1, 1, 0};
}

/* The increment over the left half: a Brownian bridge has variance length / 4 at its middle. */
INLINE vec left_increment(interval i, vec increment, vec normal) {
  return 0.5 * increment + 0.5 * sqrt(i.length) * normal;
}

INLINE void put(const motions *m, interval i, vec increment) {
  if (i.start >= m->start && i.start < m->end)
    *(vec *)(m->out + (i.index - m->first) * m->stride) = m->factor * increment;
}

static void descend(const motions *m, interval i, vec increment, vec normal) {
  if (i.scale == m->scale) return put(m, i, increment);
  interval left = half(i, 0), right = half(i, 1);
  vec part = left_increment(i, increment, normal);
  if (left.scale == m->scale) return put(m, left, part), put(m, right, increment - part);
  pair next = draw(m, i, FOR_CHILDREN);
  if (m->start < right.start) descend(m, left, part, next.first);
  if (m->end > right.start) descend(m, right, increment - part, next.second);
}

INLINE void choose(motions *m, int64_t motion, int64_t first_path, int64_t paths) {
  int64_t mode = motion / paths, path = motion % paths;
  EACH_LANE {
    m->mode[lane] = mode, m->path[lane] = first_path + path;
    if (++path == paths) path = 0, mode++;
  }
}

/* out[step][mode][path] = factor x the increment over interval first + step of length 2^scale.
 * A step's row is `stride` long, with room for a last, partly used vector. */
void increments(uint64_t seed, int64_t first_path, int64_t paths, int64_t modes, int64_t scale,
                int64_t first, int64_t steps, double factor, double *out, int64_t stride) {
  double length = ldexp(1, scale);
  motions m = {.seed = seed, .start = first * length, .end = (first + steps) * length,
               .scale = scale, .first = first, .factor = factor, .stride = stride};
  for (int64_t motion = 0; motion < modes * paths; motion += LANES) {
    choose(&m, motion, first_path, paths);
    m.out = out + motion;
    vec opening = {0}; /* a first step longer than 1 is made of whole roots */
    for (interval root = {0, 1, 0, 0}; root.start < m.end; root = next_root(root)) {
      if (root.start + root.length <= m.start) continue;
      pair z = draw(&m, root, FOR_ROOT);
      vec increment = sqrt(root.length) * z.first;
      if (root.scale >= scale) descend(&m, root, increment, z.second);
      else put(&m, (interval){0}, opening += increment);
    }
  }
}

/* out[mode][path] = factor x the motion's value at `time`. */
void values(uint64_t seed, int64_t first_path, int64_t paths, int64_t modes, double time,
            double factor, double *out) {
  motions m = {.seed = seed};
  for (int64_t motion = 0; motion < modes * paths; motion += LANES) {
    choose(&m, motion, first_path, paths);
    vec value = {0}, increment, normal;
    interval i = {0, 1, 0, 0};
    for (;; i = next_root(i), value += increment) {
      pair z = draw(&m, i, FOR_ROOT);
      increment = sqrt(i.length) * z.first, normal = z.second;
      if (time < i.start + i.length) break;
    }
    while (time > i.start) { /* ends, because a double has finitely many bits */
      vec part = left_increment(i, increment, normal);
      pair next = draw(&m, i, FOR_CHILDREN);
      int right = time >= i.start + i.length / 2;
      if (right) value += part, increment -= part, normal = next.second;
      else increment = part, normal = next.first;
      i = half(i, right);
    }
    *(vec *)(out + motion) = factor * value;
  }
}
