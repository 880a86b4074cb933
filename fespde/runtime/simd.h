/* This file defines vectors of doubles, with one path to a lane, and the functions of formulas.
 * Every kernel is compiled with this file in front. */
#include <math.h>
#include <stdint.h>
#include <string.h>

#ifndef LANES
#if defined(__AVX512F__)
#define LANES 8
#elif defined(__AVX2__)
#define LANES 4
#else
#define LANES 2
#endif
#endif

/* With aligned(8), any array of doubles may be read as vectors. */
typedef double vec __attribute__((vector_size(8 * LANES), aligned(8), may_alias));
typedef int64_t mask __attribute__((vector_size(8 * LANES), aligned(8), may_alias));

#define INLINE static inline __attribute__((always_inline))
#define EACH_LANE for (int lane = 0; lane < LANES; lane++)
#define V(value) ((value) - (vec){0}) /* This turns a double or a vec into a vec. */

/* From here on, weave independent chains of arithmetic together. On x86 GCC leaves that to the
 * processor, which does not look far enough ahead for a long series. */
#ifdef __clang__
#define INTERLEAVE
#else
#define INTERLEAVE _Pragma("GCC optimize(\"schedule-insns\", \"sched-pressure\")")
#endif

int64_t lanes(void) { return LANES; }

INLINE vec where(mask condition, vec yes, vec no) {
  return (vec)((condition & (mask)yes) | (~condition & (mask)no));
}

INLINE int any(mask condition) {
#if LANES == 8 && defined(__AVX512F__)
  typedef long long whole __attribute__((vector_size(64)));
  return __builtin_ia32_cmpq512_mask((whole)condition, (whole){0}, 4 /* not equal */, 0xff) != 0;
#elif LANES == 4 && defined(__AVX2__)
  return __builtin_ia32_movmskpd256((vec)condition) != 0;
#else
  int64_t found = 0;
  EACH_LANE found |= condition[lane];
  return found != 0;
#endif
}

INLINE vec v_abs(vec a) { return (vec)((mask)a & INT64_MAX); }
INLINE mask v_finite(vec a) { return v_abs(a) < V(INFINITY); }
INLINE vec v_finite_or_zero(vec a) { return where(v_finite(a), a, V(0.0)); }
/* These three pass a NaN on, as NumPy's do. */
INLINE vec v_min(vec a, vec b) { return where((a < b) | (a != a), a, b); }
INLINE vec v_max(vec a, vec b) { return where((a > b) | (a != a), a, b); }
INLINE vec v_sign(vec a) { return where(a > 0, V(1.0), where(a < 0, V(-1.0), a)); }

/* Raises a to a constant power n >= 1. The loop unrolls into a few products. */
INLINE vec v_power(vec a, unsigned n) {
  vec result = a;
  for (int bit = 30 - __builtin_clz(n); bit >= 0; bit--)
    result = n >> bit & 1 ? result * result * a : result * result;
  return result;
}

#define BY_LANE_1(f) \
  INLINE vec v_##f(vec a) { EACH_LANE a[lane] = f(a[lane]); return a; }
#define BY_LANE_2(f) \
  INLINE vec v_##f(vec a, vec b) { EACH_LANE a[lane] = f(a[lane], b[lane]); return a; }

/* glibc 2.35 has all of these for whole vectors, under the names of the x86-64 vector ABI. */
#ifdef HAS_LIBMVEC
#if LANES == 8 && defined(__AVX512F__)
#define VECTOR_ABI "_ZGVeN8"
#elif LANES == 4 && defined(__AVX2__)
#define VECTOR_ABI "_ZGVdN4"
#elif LANES == 2
#define VECTOR_ABI "_ZGVbN2"
#endif
#endif

#ifdef VECTOR_ABI
#define UNARY(f) vec v_##f(vec) __asm__(VECTOR_ABI "v_" #f) __attribute__((const));
#define BINARY(f) vec v_##f(vec, vec) __asm__(VECTOR_ABI "vv_" #f) __attribute__((const));
#else
#define UNARY BY_LANE_1
#define BINARY BY_LANE_2
#endif

UNARY(tan) UNARY(asin) UNARY(acos) UNARY(atan)
UNARY(sinh) UNARY(cosh) UNARY(tanh) UNARY(asinh) UNARY(acosh) UNARY(atanh)
UNARY(exp) UNARY(log) UNARY(erf) BINARY(pow) BINARY(atan2)
BY_LANE_1(sqrt) BY_LANE_1(floor) BY_LANE_1(ceil)

/* Sine and cosine are written out, because a call spills every register of the loop around it.
 * With a = r + n pi and |r| <= pi / 2, each is (-1)^n times a Chebyshev fit in r. The error is
 * a few times 1e-16, or for |a| > 1e6 at most that of rounding a itself. */
INLINE vec wave(vec a, int odd) {
  vec shifted = a * M_1_PI + 0x1.8p52, n = shifted - 0x1.8p52;
  vec r = a - n * 0x1.921fb544p+1 - n * 0x1.0b4611a626331p-33;
  static const double fits[2][9] = {
    {1, -0.5, 0.04166666666666634, -0.0013888888888860709, 2.4801587292446213e-05, -2.755731776732053e-07,
     2.0876630867422994e-09, -1.1464689885720029e-11, 4.6276759850181716e-14},
    {1, -0.16666666666666666, 0.008333333333333316, -0.00019841269841254974, 2.7557319219163234e-06,
     -2.5052107616996182e-08, 1.6058977312464087e-10, -7.643970296798572e-13, 2.7314447669863995e-15}};
  const double *c = fits[odd];
  vec square = r * r, fourth = square * square; /* Pairs of terms halve the chain. */
  vec sum = (((c[8] * square + c[7]) * fourth + (c[6] * square + c[5])) * fourth + (c[4] * square + c[3])) * fourth + (c[2] * square + c[1]);
  sum = odd ? r + (r * square) * sum : 1 + square * sum;
  sum = (vec)((mask)sum & ~(square > 4)); /* This acts only past 1e15, where a has no fraction. */
  return (vec)((mask)sum ^ (mask)shifted << 63);
}

INLINE vec v_sin(vec a) { return wave(a, 1); }
INLINE vec v_cos(vec a) { return wave(a, 0); }
