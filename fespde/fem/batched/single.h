/* From here on a `vec` is a pack of floats, so that the same generated code makes the Jacobians
 * of two blocks at once. Functions are still computed in double, but for the sine and the cosine. */

typedef int32_t single_mask __attribute__((vector_size(sizeof(pack)), aligned(4), may_alias));

INLINE pack single_where(single_mask condition, pack yes, pack no) {
  return (pack)((condition & (single_mask)yes) | (~condition & (single_mask)no));
}

INLINE pack single_abs(pack a) { return (pack)((single_mask)a & INT32_MAX); }

INLINE pack single_power(pack a, unsigned n) {
  pack result = a;
  for (int bit = 30 - __builtin_clz(n); bit >= 0; bit--)
    result = n >> bit & 1 ? result * result * a : result * result;
  return result;
}

/* As `wave` in simd.h, to the seven digits of a float. */
INLINE pack single_wave(pack a, int odd) {
  pack shifted = a * (float)M_1_PI + 0x1.8p23f, n = shifted - 0x1.8p23f;
  pack r = a - n * 3.140625f - n * (float)(M_PI - 3.140625), square = r * r;
  double factor = -1 / (odd ? 39916800.0 : 3628800.0); /* 1 / 11! or 1 / 10! */
  pack sum = (float)factor - (pack){0};
  _Pragma("GCC unroll 5") for (int k = 10 + odd; k > 1; k -= 2)
    factor *= -k * (k - 1), sum = sum * square + (float)factor;
  if (odd) sum *= r;
  return (pack)((single_mask)sum ^ (single_mask)shifted << 31);
}

#define HALF(a) WIDEN(((const rvec *)&(a))[half])
#define IN_DOUBLE(name, arguments, call)                                   \
  INLINE pack single_##name arguments {                                    \
    pack out;                                                              \
    for (int half = 0; half < (int)PACK; half++) ((rvec *)&out)[half] = NARROW(call); \
    return out;                                                            \
  }
#define OF_ONE(name) IN_DOUBLE(name, (pack a), v_##name(HALF(a)))
#define OF_TWO(name) IN_DOUBLE(name, (pack a, pack b), v_##name(HALF(a), HALF(b)))

OF_ONE(sqrt) OF_TWO(pow) OF_TWO(max)
SINGLE_FUNCTIONS /* the same for each function of the expressions' table */

#undef EACH_LANE
#define EACH_LANE for (int lane = 0; lane < LANES * (int)PACK; lane++)
#define scalar float
#define vec pack
#define where single_where
#define v_power single_power
#define v_sqrt single_sqrt
#define v_pow single_pow
#define v_max single_max
#define v_finite_or_zero(a) ({ pack a_ = (a); single_where(single_abs(a_) < INFINITY, a_, (pack){0}); })
#define v_abs single_abs
#define v_sin(a) single_wave(a, 1)
#define v_cos(a) single_wave(a, 0)
