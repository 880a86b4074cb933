/* Standard Brownian motion on the dyadic intervals. This file is compiled after philox.h.
 *
 * The half-line is tiled by the roots [0,1], [1,2], [2,4], [4,8], ... A root's counter gives its
 * increment and the deviation of its midpoint; any interval's counter gives the deviations of its
 * two halves' midpoints. So any stretch of any path can be made without the rest. */

typedef struct {
  double start, length;
  uint64_t index; /* This is start / length. */
  int scale;      /* The length is 2^scale. */
} interval;

/* A motion is one mode on one path. The motions are made GROUP x LANES at a time, and this struct
 * says which they are and where their increments go. */
#define GROUP (LANES < 8 ? 8 : 4)
#define EACH EACH_OF(GROUP)

typedef struct {
  uint64_t seed;
  word mode[GROUP], path[GROUP];
  int scale;
  uint64_t first, steps;
  double *out, factor;
  int64_t stride;
  const int64_t *mode_numbers; /* This is NULL if the modes are the first ones. */
} motions;

/* Draw the pair of normal numbers that belongs to an interval, for each motion. */
static void draw(const motions *m, interval i, uint64_t purpose, vec *first, vec *second) {
  word zero = {0}, low = zero + (i.index & LOW);
  word high = zero + (i.index >> 32 | (uint64_t)(i.scale + 1024) << 21);
  block counters[GROUP];
  pair numbers[GROUP];
  EACH counters[g] = (block){{low, high, m->mode[g] + (purpose << 30), m->path[g]}};
  normals(GROUP, counters, m->seed, numbers);
  EACH first[g] = numbers[g].first, second[g] = numbers[g].second;
}

INLINE interval half(interval i, int right) {
  return (interval){i.start + right * i.length / 2, i.length / 2, 2 * i.index + right, i.scale - 1};
}

INLINE interval next_root(interval i) {
  return i.index ? (interval){2 * i.start, 2 * i.length, 1, i.scale + 1} : (interval){1, 1, 1, 0};
}

/* Split an increment into those over the two halves. A Brownian bridge has variance
 * length / 4 at its middle. */
INLINE void split(interval i, const vec *increment, const vec *normal, vec part[2][GROUP]) {
  double deviation = 0.5 * sqrt(i.length);
  EACH {
    vec whole = increment[g], left = 0.5 * whole + deviation * normal[g];
    part[0][g] = left, part[1][g] = whole - left;
  }
}

/* Write the increment over the step of this index, if that step is among those asked for. */
INLINE void put(const motions *m, uint64_t index, const vec *increment) {
  if (index - m->first >= m->steps) return;
  vec *row = (vec *)(m->out + (index - m->first) * m->stride);
  /* The processor follows too few rows by itself to have the next group's place ready. */
  EACH row[g] = m->factor * increment[g], __builtin_prefetch(row + GROUP + g, 1);
}

typedef struct { vec increments[2][GROUP], normals[2][GROUP]; } halves;

/* Put the increments within a root that is longer than a step. At each scale, the intervals from
 * `low` to `high` have some of them. */
static void descend(motions m, interval i, const vec *increment, const vec *normal) {
  halves room[2][m.steps / 4 + 2];
  uint64_t low = i.index, high = low;
  halves *from = room[i.scale & 1];
  EACH from->increments[low][g] = increment[g], from->normals[low][g] = normal[g];
  for (;; i.length /= 2, i.scale--) {
    int below = i.scale - 1 - m.scale;
    halves *to = room[~i.scale & 1];
    for (i.index = low; i.index <= high; i.index++) {
      const halves *parent = from + (i.index / 2 - low / 2);
      halves *own = to + (below ? i.index - low : 0);
      split(i, parent->increments[i.index % 2], parent->normals[i.index % 2], own->increments);
      if (below) draw(&m, i, FOR_CHILDREN, own->normals[0], own->normals[1]);
      else put(&m, 2 * i.index, own->increments[0]), put(&m, 2 * i.index + 1, own->increments[1]);
    }
    if (!below) return;
    if (below > 63) below = 63;
    low = 2 * low + (m.first >> below > 2 * low);
    high = 2 * high + ((m.first + m.steps - 1) >> below > 2 * high);
    from = to;
  }
}

/* Fill the lanes with the motions from number `motion` on, which run over the paths first. */
INLINE void choose(motions *m, int64_t motion, const int64_t *path_numbers, int64_t paths) {
  int64_t mode = motion / paths, path = motion % paths;
  for (int g = 0; g < GROUP; g++) EACH_LANE {
    m->mode[g][lane] = m->mode_numbers ? m->mode_numbers[mode] : mode, m->path[g][lane] = path_numbers[path];
    if (++path == paths) path = 0, mode++;
  }
}

/* Set out[step][mode][path] to factor x the increment over interval first + step of length 2^scale.
 * The paths may have any numbers, in any order.
 * A step's row is `stride` long, with room for a last, partly used group. */
void increments(uint64_t seed, const int64_t *path_numbers, int64_t paths, int64_t modes, int64_t scale,
                int64_t first, int64_t steps, double factor, double *out, int64_t stride,
                const int64_t *mode_numbers) {
  double start = ldexp(first, scale), end = ldexp(first + steps, scale);
  motions m = {.seed = seed, .scale = scale, .first = first, .steps = steps, .factor = factor, .stride = stride,
               .mode_numbers = mode_numbers};
  for (int64_t motion = 0; motion < modes * paths; motion += GROUP * LANES) {
    choose(&m, motion, path_numbers, paths);
    m.out = out + motion;
    vec increment[GROUP], normal[GROUP], opening[GROUP] = {{0}};
    for (interval root = {0, 1, 0, 0}; root.start < end; root = next_root(root)) {
      if (root.start + root.length <= start) continue;
      draw(&m, root, FOR_ROOT, increment, normal);
      EACH increment[g] *= sqrt(root.length);
      if (root.scale > scale) descend(m, root, increment, normal);
      else if (root.scale == scale) put(&m, root.index, increment);
      else { /* A first step longer than 1 is made of whole roots. */
        EACH opening[g] += increment[g];
        put(&m, 0, opening);
      }
    }
  }
}

/* Set out[mode][path] to factor x the motion's value at `time`. It needs the same spare room. */
void values(uint64_t seed, const int64_t *path_numbers, int64_t paths, int64_t modes, double time,
            double factor, double *out) {
  motions m = {.seed = seed};
  for (int64_t motion = 0; motion < modes * paths; motion += GROUP * LANES) {
    choose(&m, motion, path_numbers, paths);
    vec value[GROUP] = {{0}}, part[2][GROUP], normal[2][GROUP];
    interval i = {0, 1, 0, 0};
    for (;; i = next_root(i)) {
      draw(&m, i, FOR_ROOT, part[0], normal[0]);
      EACH part[0][g] *= sqrt(i.length);
      if (time < i.start + i.length) break;
      EACH value[g] += part[0][g];
    }
    for (int side = 0; time > i.start; i = half(i, side)) { /* A double's bits run out. */
      split(i, part[side], normal[side], part);
      draw(&m, i, FOR_CHILDREN, normal[0], normal[1]);
      side = time >= i.start + i.length / 2;
      if (side) EACH value[g] += part[0][g];
    }
    EACH ((vec *)(out + motion))[g] = factor * value[g];
  }
}
