/* Philox 4x32-10 (Salmon, Moraes, Dror and Shaw, 2011) and normal numbers from it.
 * What these return for a seed is a stored format: see docs/brownian.md. */

/* A 32-bit word in the low half of each lane. */
typedef uint64_t word __attribute__((vector_size(8 * LANES), aligned(8), may_alias));
typedef struct { word w[4]; } block;
typedef struct { vec first, second; } pair;

#define LOW 0xffffffffull
/* The top two bits of the counter's third word say what a number is for. */
enum { FOR_CHILDREN, FOR_ROOT, FOR_INITIAL_NORMAL, FOR_INITIAL_UNIFORM };

INLINE block philox(block c, uint64_t seed) {
  uint64_t key0 = seed & LOW, key1 = seed >> 32;
  for (int round = 0; round < 10; round++) {
    word p = (c.w[0] & LOW) * 0xD2511F53ull, q = (c.w[2] & LOW) * 0xCD9E8D57ull;
    c = (block){{q >> 32 ^ c.w[1] ^ key0, q, p >> 32 ^ c.w[3] ^ key1, p}};
    key0 += 0x9E3779B9, key1 += 0xBB67AE85;
  }
  return (block){{c.w[0] & LOW, c.w[1] & LOW, c.w[2] & LOW, c.w[3] & LOW}};
}

/* (n + 1/2) / 2^52, where n is the top 52 of the two words' 64 bits. Never 0 or 1. */
INLINE vec uniform(word high, word low) {
  return (vec)(high << 20 | low >> 12 | 0x3ff0000000000000ull) - (1 - 0x1p-53);
}

/* The logarithm and the circle are series written out, because the C library's differ from one
 * machine to the next and are slower. Both are good to a few units in the last place. */
INLINE vec series_log(vec a) {
  word biased = ((word)a + (0x3ff0000000000000ull - 0x3fe6a09e667f3bcdull)) >> 52;
  vec mantissa = (vec)((word)a - ((biased - 1023) << 52)); /* between 1/sqrt 2 and sqrt 2 */
  vec exponent = (vec)(biased | 0x4330000000000000ull) - (0x1p52 + 1023);
  vec s = (mantissa - 1) / (mantissa + 1), s2 = s * s, sum = V(2.0 / 19);
  for (int n = 17; n > 0; n -= 2) sum = sum * s2 + 2.0 / n;
  return exponent * M_LN2 + s * sum;
}

/* cos and sin of 2 pi turns. */
INLINE pair series_circle(vec turns) {
  vec shifted = 4 * turns + 0x1p52; /* the nearest quarter turn is now in the lowest bits */
  word quarter = (word)shifted;
  vec angle = (4 * turns - (shifted - 0x1p52)) * M_PI_2, square = angle * angle;
  vec c = V(1.0), s = V(1.0);
  for (int n = 16; n > 0; n -= 2) {
    c = 1 - c * (square * (1.0 / (n * (n - 1))));
    s = 1 - s * (square * (1.0 / (n * (n + 1))));
  }
  s *= angle;
  mask odd = -(mask)(quarter & 1);
  return (pair){(vec)((word)where(odd, s, c) ^ (quarter + 1) >> 1 << 63),
                (vec)((word)where(odd, c, s) ^ quarter >> 1 << 63)};
}

/* Two independent standard normal numbers, by Box and Muller. */
INLINE pair normals(block counter, uint64_t seed) {
  block bits = philox(counter, seed);
  vec radius = v_sqrt(-2 * series_log(uniform(bits.w[0], bits.w[1])));
  pair circle = series_circle(uniform(bits.w[2], bits.w[3]));
  return (pair){radius * circle.first, radius * circle.second};
}
