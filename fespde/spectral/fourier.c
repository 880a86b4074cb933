/* The values of series at equally spaced points, and the transposes of those maps. Each lane of a
 * vector works on one line of an array. The tables are made by `fourier_maps` in transforms.py.
 *
 * The real values of a line are the real and imaginary parts of one complex FFT's output. All that
 * tells sines from cosines, and the order that the FFT leaves its output in, is in the tables.
 * Lanes never mix, so a path that is huge or not finite leaves the others alone. */

typedef struct { vec re, im; } number;
typedef struct { double re, im; } amplitude;

typedef struct {
  int64_t modes, cells, points /* on a line, of which the FFT has the first `cells` */, length;
  const int32_t *radices, *bins /* [mode][2] */, *slots /* [cell], counting real parts too */;
  const amplitude *twiddles, *amplitudes /* [mode][2] */;
  const double *factors /* [cell] */;
  number *work /* [WIDE][length + 1] */;
} plan;

#define EACH(i, from, to) _Pragma("GCC unroll 5") for (int i = (from); i < (to); i++)

INLINE number plus(number a, number b) { return (number){a.re + b.re, a.im + b.im}; }
INLINE number minus(number a, number b) { return (number){a.re - b.re, a.im - b.im}; }
INLINE number plus_i(number a, number b) { return (number){a.re - b.im, a.im + b.re}; }
INLINE number minus_i(number a, number b) { return (number){a.re + b.im, a.im - b.re}; }
INLINE number scaled(double s, number a) { return (number){s * a.re, s * a.im}; }

/* Computes y_p as the sum over q of x_q exp(2 pi i p q / radix). */
INLINE void butterfly(int radix, const number *x, number *y) {
  if (radix == 2) {
    y[0] = plus(x[0], x[1]), y[1] = minus(x[0], x[1]);
  } else if (radix == 4) {
    number a = plus(x[0], x[2]), b = minus(x[0], x[2]), c = plus(x[1], x[3]), d = minus(x[1], x[3]);
    y[0] = plus(a, c), y[1] = plus_i(b, d), y[2] = minus(a, c), y[3] = minus_i(b, d);
  } else {
    y[0] = x[0];
    EACH(p, 1, radix / 2 + 1) {
      number even = x[0], odd = {V(-0.0), V(-0.0)};
      EACH(q, 1, radix / 2 + 1) {
        even = plus(even, scaled(cos(2 * M_PI * p * q / radix), plus(x[q], x[radix - q])));
        odd = plus(odd, scaled(sin(2 * M_PI * p * q / radix), minus(x[q], x[radix - q])));
      }
      y[0] = plus(y[0], plus(x[p], x[radix - p]));
      y[p] = plus_i(even, odd), y[radix - p] = minus_i(even, odd);
    }
  }
}

/* Splits each of `blocks` transforms into `radix` transforms of the length `part`. */
INLINE void pass(int radix, number *z, int64_t blocks, int64_t part, const amplitude *twiddles) {
  number x[5], y[5];
  for (; blocks--; z += radix * part) {
    EACH(q, 0, radix) x[q] = z[q * part];
    butterfly(radix, x, y);
    EACH(p, 0, radix) z[p * part] = y[p];
    for (int64_t j = 1; j < part; j++) {
      EACH(q, 0, radix) x[q] = z[j + q * part];
      butterfly(radix, x, y), z[j] = y[0];
      EACH(p, 1, radix) {
        amplitude w = twiddles[j * (radix - 1) + p - 1];
        z[j + p * part] = plus_i(scaled(w.re, y[p]), scaled(w.im, y[p]));
      }
    }
  }
}

/* Transforms z in place, by decimation in frequency. It recurses depth first until a part fits into
 * the first-level cache. */
static void fft(number *z, int64_t length, const int32_t *radix, const amplitude *twiddles) {
  for (int64_t blocks = 1; length > 1; blocks *= *radix++) {
    if (blocks > 1 && length * blocks * sizeof(number) > 24576) {
      while (blocks--) fft(z + blocks * length, length, radix, twiddles);
      return;
    }
    switch (*radix) {
      case 2: pass(2, z, blocks, length /= 2, twiddles); break;
      case 3: pass(3, z, blocks, length /= 3, twiddles); break;
      case 4: pass(4, z, blocks, length /= 4, twiddles); break;
      default: pass(5, z, blocks, length /= 5, twiddles);
    }
    twiddles += length * (*radix - 1);
  }
}

/* One line for each lane, along the middle axis of an array [before][count][after]. Spare lanes
 * repeat the last line. Where lines lie side by side in memory, WIDE vectors of them are transformed
 * together, so that no cache line is split. */
typedef struct { double *start[LANES]; } lines;

INLINE lines lines_from(int64_t first, double *array, int64_t before, int64_t count, int64_t after) {
  lines l;
  int64_t outer = first / after, inner = first % after;
  EACH_LANE {
    l.start[lane] = array + outer * count * after + inner;
    if (first + lane + 1 < before * after && ++inner == after) inner = 0, outer++;
  }
  return l;
}

#define VECTORS(g) EACH(g, 0, adjacent ? WIDE : 1)
#define WORK(g) (p.work + (g) * (p.length + 1))

INLINE vec get(lines l, int64_t at, int adjacent, int g) {
  if (adjacent) return ((vec *)(l.start[0] + at))[g];
  vec v = {0};
  _Pragma("GCC unroll 8") EACH_LANE v[lane] = l.start[lane][at];
  return v;
}

INLINE void set(lines l, int64_t at, int adjacent, int g, vec v) {
  if (adjacent) ((vec *)(l.start[0] + at))[g] = v;
  else _Pragma("GCC unroll 8") EACH_LANE l.start[lane][at] = v[lane];
}

/* Evaluates the series whose coefficients are in `modes`, and writes the values to `points`. */
INLINE void sum_waves(plan p, lines modes, lines points, int64_t after, int adjacent) {
  VECTORS(g) memset(WORK(g), 0, p.length * sizeof(number));
  for (int64_t m = 0; m < p.modes; m++) {
    int64_t up = p.bins[2 * m], down = p.bins[2 * m + 1];
    amplitude a = p.amplitudes[2 * m], b = p.amplitudes[2 * m + 1];
    VECTORS(g) {
      vec c = get(modes, m * after, adjacent, g);
      WORK(g)[up].re += a.re * c, WORK(g)[up].im += a.im * c;
      WORK(g)[down].re += b.re * c, WORK(g)[down].im += b.im * c;
    }
  }
  VECTORS(g) fft(WORK(g), p.length, p.radices, p.twiddles);
  for (int64_t j = 0; j < p.cells; j++) {
    int64_t slot = p.slots[j];
    double factor = p.factors[j];
    VECTORS(g) set(points, j * after, adjacent, g, factor * ((vec *)WORK(g))[slot]);
  }
}

/* Sums the weighted values in `points` against each wave. This is the transpose of sum_waves. */
INLINE void sum_points(plan p, lines modes, lines points, int64_t after, int adjacent) {
  if (p.length == p.cells) VECTORS(g) memset(WORK(g), 0, p.length * sizeof(number));
  for (int64_t j = 0; j < p.cells; j++) {
    int64_t slot = p.slots[j];
    double factor = p.factors[j];
    VECTORS(g) ((vec *)WORK(g))[slot] = factor * get(points, j * after, adjacent, g);
  }
  VECTORS(g) fft(WORK(g), p.length, p.radices, p.twiddles);
  for (int64_t m = 0; m < p.modes; m++) {
    int64_t up = p.bins[2 * m], down = p.bins[2 * m + 1];
    amplitude a = p.amplitudes[2 * m], b = p.amplitudes[2 * m + 1];
    VECTORS(g) {
      number y = WORK(g)[up], z = WORK(g)[down];
      set(modes, m * after, adjacent, g, a.re * y.re - a.im * y.im + b.re * z.re - b.im * z.im);
    }
  }
}

#define EACH_LINE(sum) \
  for (int64_t first = 0; first < before * after;) { \
    lines modes = lines_from(first, coefficients, before, p->modes, after); \
    lines points = lines_from(first, values, before, p->points, after); \
    if (first % after + WIDE * LANES <= after) sum(*p, modes, points, after, 1), first += WIDE * LANES; \
    else sum(*p, modes, points, after, 0), first += LANES; \
  }

void expand(const plan *p, int64_t before, int64_t after, double *coefficients, double *values) {
  EACH_LINE(sum_waves)
}

void project(const plan *p, int64_t before, int64_t after, double *values, double *coefficients) {
  EACH_LINE(sum_points)
}
