/* What the generated kernels use, beside cells.h. VERTICES counts a patch's nodes. */

#define EACH_ENTRY(a, b) EACH_VERTEX(a) EACH_VERTEX(b) if (ENTRY_MASK >> (8 * a + b) & 1)
#define LOW(a, b) (a < b ? a : b)
#define HIGH(a, b) (a < b ? b : a)

/* At a point of a symmetric rule, most basis functions have one `common` value. With that split
 * off, one product serves them all. It is 0 for a point that has none. */
#define EACH_EXCESS(a) EACH_VERTEX(a) if (fabs(p->basis[a] - common) > 1e-14)

INLINE vec value_in_rule(const point *p, double common, const vec *corner) {
  if (!common) return value_at(p, corner);
  vec total = corner[0];
  EACH_VERTEX(a) if (a) total += corner[a];
  vec sum = (scalar)common * total;
  EACH_EXCESS(a) sum += (scalar)(p->basis[a] - common) * corner[a];
  return sum;
}

/* Adds f times each basis function. What goes to all of them alike goes to sums[VERTICES]. */
INLINE void add_in_rule(const point *p, double common, vec f, vec *sums) {
  if (!common) {
    EACH_VERTEX(a) sums[a] += (scalar)(p->weight * p->basis[a]) * f;
    return;
  }
  sums[VERTICES] += (scalar)(p->weight * common) * f;
  EACH_EXCESS(a) sums[a] += (scalar)(p->weight * (p->basis[a] - common)) * f;
}
