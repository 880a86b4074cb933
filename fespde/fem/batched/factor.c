/* This is a threshold incomplete factorisation: K is nearly (I + L) D (I + U), where L has the pattern
 * of U's transpose. For a symmetric K it is Cholesky's, and one array serves both L and U. */

typedef struct { int32_t *start, *column; double *value, *mirrored; } rows;

/* Each earlier row is linked into the list of its next entry's column (Jones and Plassmann, 1995). */
typedef struct { int32_t *first, *next, *entry; } row_lists;

static void enlist(row_lists w, rows u, int32_t row, int32_t entry) {
  w.entry[row] = entry;
  if (entry < u.start[row + 1]) w.next[row] = w.first[u.column[entry]], w.first[u.column[entry]] = row;
}

/* K is scaled to entries near 1, and given by its rows, with its transpose's entries `mirrored`.
 * D starts as its diagonal, the two rows of `sum` as zeros and the five of `integers` as -1.
 * An entry under `drop` is left out, and `caution` times its size is added to both its pivots:
 * with 1, none of a positive definite K can turn negative (Ajiz and Jennings, 1984). So is `relaxation`
 * times the entry itself: with 1, the factor is exact on the vector `smooth` (Gustafsson, 1978).
 * Returns whether the pivots are usable: positive if K is symmetric, and otherwise finite. */
int64_t factorise(int64_t n, const rows *given, double drop, double caution, double relaxation,
                  const double *smooth, int64_t longest, const rows *factor, double *d, double *sum, int32_t *integers) {
  const rows k_rows = *given, u = *factor;
  const int symmetric = u.value == u.mirrored;
  row_lists w = {integers, integers + n, integers + 2 * n};
  int32_t *seen_in = integers + 3 * n, *seen = integers + 4 * n, end = u.start[0] = 0;
  double *other = symmetric ? sum : sum + n;
  for (int32_t k = 0; k < n; k++) {
    int32_t count = 0;
#define ADD(j, upper, lower) \
  (seen_in[j] != k ? seen_in[seen[count++] = j] = k : 0, sum[j] += (upper), symmetric ? 0 : (other[j] += (lower)))
    for (int32_t e = k_rows.start[k]; e < k_rows.start[k + 1]; e++)
      if (k_rows.column[e] > k) ADD(k_rows.column[e], k_rows.value[e], k_rows.mirrored[e]);
    for (int32_t i = w.first[k], next; i >= 0; i = next) {
      int32_t at = w.entry[i];
      double left = u.mirrored[at] * d[i], above = u.value[at] * d[i];
      d[k] -= left * u.value[at];
      for (int32_t e = at + 1; e < u.start[i + 1]; e++) ADD(u.column[e], -left * u.value[e], -above * u.mirrored[e]);
      next = w.next[i], enlist(w, u, i, at + 1);
    }
    while (count--) {
      int32_t j = seen[count];
      double size = fmax(fabs(sum[j]), fabs(other[j]));
      if (size < drop || end - u.start[k] == longest) {
        double moved = relaxation * sum[j], ratio = smooth[j] / smooth[k];
        d[k] += caution * size + moved * ratio, d[j] += caution * size + moved / ratio, sum[j] = other[j] = 0;
      } else { /* Insert the entry in the order of the columns. */
        int32_t e = end++;
        for (; e > u.start[k] && u.column[e - 1] > j; e--) u.column[e] = u.column[e - 1];
        u.column[e] = j;
      }
    }
    if (symmetric ? !(d[k] > 0) : !isfinite(d[k])) return 0;
    if (!symmetric && fabs(d[k]) < 1e-14) d[k] = 1e-8;
    for (int32_t e = u.start[k]; e < end; e++) {
      int32_t j = u.column[e];
      u.value[e] = sum[j] / d[k], u.mirrored[e] = other[j] / d[k], sum[j] = other[j] = 0;
    }
    u.start[k + 1] = end, enlist(w, u, k, u.start[k]);
  }
  return 1;
}
