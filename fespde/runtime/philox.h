/* Philox 4x32-10 (Salmon, Moraes, Dror and Shaw, 2011) and normal numbers from it.
 * What these return for a seed is a stored format: see docs/brownian.md. */

INTERLEAVE

/* Each lane holds a 32-bit word in its low half. */
typedef uint64_t word __attribute__((vector_size(8 * LANES), aligned(8), may_alias));
typedef struct { word w[4]; } block;
typedef struct { vec first, second; } pair;

#define LOW UINT64_C(0xffffffff)
/* The top two bits of the counter's third word say what a number is for. */
enum { FOR_CHILDREN, FOR_ROOT, FOR_INITIAL_NORMAL, FOR_INITIAL_UNIFORM };

/* The 64-bit product of each lane's low half and a constant. GCC does not find the instruction. */
INLINE word times(word a, uint32_t factor) {
#if LANES == 8 && defined(__AVX512F__) && !defined(__clang__)
  typedef int halves __attribute__((vector_size(64)));
  typedef long long whole __attribute__((vector_size(64)));
  return (word)__builtin_ia32_pmuludq512_mask((halves)a, (halves)((word){0} + factor), (whole){0}, -1);
#elif LANES == 4 && defined(__AVX2__) && !defined(__clang__)
  typedef int halves __attribute__((vector_size(32)));
  return (word)__builtin_ia32_pmuludq256((halves)a, (halves)((word){0} + factor));
#else
  return (a & LOW) * (uint64_t)factor;
#endif
}

/* Several blocks are computed at once, because each alone is one long chain of dependent instructions. */
#define EACH_OF(count) _Pragma("GCC unroll 8") for (int g = 0; g < count; g++)

/* Leaves each block's words 0 and 1 as one number in w[0], high word first, and 2 and 3 in w[2]. */
INLINE void philox(int count, block *c, uint64_t seed) {
  uint32_t key0 = seed, key1 = seed >> 32;
  _Pragma("GCC unroll 5") for (int round = 0; round < 10; round += 2) {
    /* A product's low half meets the key a round after its high half, so one xor serves both. */
    uint64_t keys0 = (uint64_t)key0 << 32 | (uint32_t)(key0 + 0x9E3779B9);
    uint64_t keys1 = (uint64_t)key1 << 32 | (uint32_t)(key1 + 0xBB67AE85);
    EACH_OF(count) {
      word p = times(c[g].w[0], 0xD2511F53) ^ keys1, q = times(c[g].w[2], 0xCD9E8D57) ^ keys0;
      c[g] = (block){{q >> 32 ^ c[g].w[1], q, p >> 32 ^ c[g].w[3], p}};
    }
    EACH_OF(count) {
      word p = times(c[g].w[0], 0xD2511F53), q = times(c[g].w[2], 0xCD9E8D57);
      if (round < 8) c[g] = (block){{q >> 32 ^ c[g].w[1], q, p >> 32 ^ c[g].w[3], p}};
      else c[g] = (block){{q ^ c[g].w[1] << 32, {0}, p ^ c[g].w[3] << 32}};
    }
    key0 += 2 * 0x9E3779B9, key1 += 2 * 0xBB67AE85;
  }
}

/* Returns (n + 1/2) / 2^52, where n is the top 52 of the 64 bits. It is never 0 or 1. */
INLINE vec uniform(word bits) { return (vec)(bits >> 12 | UINT64_C(0x3ff0000000000000)) - (1 - 0x1p-53); }

/* The logarithm and the circle are series written out, because the C library's differ from one
 * machine to the next and are slower. Both are good to a few units in the last place. */
INLINE vec series_log(vec a) {
  word biased = ((word)a + (UINT64_C(0x3ff0000000000000) - UINT64_C(0x3fe6a09e667f3bcd))) >> 52;
  vec mantissa = (vec)((word)a - ((biased - 1023) << 52)); /* between 1/sqrt 2 and sqrt 2 */
  vec exponent = (vec)(biased | UINT64_C(0x4330000000000000)) - (0x1p52 + 1023);
  vec s = (mantissa - 1) / (mantissa + 1), s2 = s * s, sum = V(2.0 / 19);
  for (int n = 17; n > 0; n -= 2) sum = sum * s2 + 2.0 / n;
  return exponent * M_LN2 + s * sum;
}

/* Computes the cosine and the sine of 2 pi times `turns`. */
INLINE pair series_circle(vec turns) {
  vec shifted = 4 * turns + 0x1p52; /* the nearest quarter turn is now in the lowest bits */
  word quarter = (word)shifted;
  vec angle = (4 * turns - (shifted - 0x1p52)) * M_PI_2, square = angle * angle;
  double coefficient = 1 / 20922789888000.0; /* 1 / 16! */
  vec c = V(coefficient), s = V(coefficient / 17);
  _Pragma("GCC unroll 8") for (int n = 16; n > 0; n -= 2) {
    coefficient *= -n * (n - 1);
    c = c * square + coefficient, s = s * square + coefficient / (n - 1);
  }
  s *= angle;
  mask odd = -(mask)(quarter & 1);
  return (pair){(vec)((word)where(odd, s, c) ^ (quarter + 1) >> 1 << 63),
                (vec)((word)where(odd, c, s) ^ quarter >> 1 << 63)};
}

/* Computes two independent standard normal numbers for each counter, by Box and Muller's method. */
INLINE void normals(int count, block *c, uint64_t seed, pair *out) {
  vec radius[8];
  philox(count, c, seed);
  EACH_OF(count) radius[g] = v_sqrt(-2 * series_log(uniform(c[g].w[0])));
  EACH_OF(count) {
    pair circle = series_circle(uniform(c[g].w[2]));
    out[g] = (pair){radius[g] * circle.first, radius[g] * circle.second};
  }
}
