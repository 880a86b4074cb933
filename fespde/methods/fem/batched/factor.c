/* Threshold incomplete Cholesky: K is nearly (I + U)^T D (I + U). */

typedef struct { int32_t *start, *column; double *value; } rows;

/* Earlier rows wait in a list at the column of their next entry (Jones and Plassmann, 1995). */
typedef struct { int32_t *first, *next, *entry; } waiting;

static void enlist(waiting w, rows u, int32_t row, int32_t entry) {
  w.entry[row] = entry;
  if (entry < u.start[row + 1]) w.next[row] = w.first[u.column[entry]], w.first[u.column[entry]] = row;
}

/* K has a unit diagonal and is given by its rows; D starts as ones, `sum` as zeros and the five
 * arrays of `integers` as -1. An entry under `drop` is left out, and `caution` times its size is
 * added to both its pivots: with 1 none can turn negative (Ajiz and Jennings, 1984).
 * Returns whether all pivots are positive. */
int64_t factorise(int64_t n, int32_t *start, int32_t *column, double *value, double drop,
                  double caution, int64_t longest, int32_t *u_start, int32_t *u_column,
                  double *u_value, double *d, double *sum, int32_t *integers) {
  rows u = {u_start, u_column, u_value};
  waiting w = {integers, integers + n, integers + 2 * n};
  int32_t *seen_in = integers + 3 * n, *seen = integers + 4 * n, end = u.start[0] = 0;
  for (int32_t k = 0; k < n; k++) {
    int32_t count = 0;
#define ADD(j, amount) (seen_in[j] != k ? seen_in[seen[count++] = j] = k : 0, sum[j] += (amount))
    for (int32_t e = start[k]; e < start[k + 1]; e++)
      if (column[e] > k) ADD(column[e], value[e]);
    for (int32_t i = w.first[k], next; i >= 0; i = next) {
      int32_t at = w.entry[i];
      double multiple = u.value[at] * d[i];
      d[k] -= multiple * u.value[at];
      for (int32_t e = at + 1; e < u.start[i + 1]; e++) ADD(u.column[e], -multiple * u.value[e]);
      next = w.next[i], enlist(w, u, i, at + 1);
    }
    while (count--) {
      int32_t j = seen[count];
      if (fabs(sum[j]) < drop || end - u.start[k] == longest) {
        d[k] += caution * fabs(sum[j]), d[j] += caution * fabs(sum[j]), sum[j] = 0;
      } else { /* insert it in order */
        int32_t e = end++;
        for (; e > u.start[k] && u.column[e - 1] > j; e--) u.column[e] = u.column[e - 1];
        u.column[e] = j;
      }
    }
    if (!(d[k] > 0)) return 0;
    for (int32_t e = u.start[k]; e < end; e++) u.value[e] = sum[u.column[e]] / d[k], sum[u.column[e]] = 0;
    u.start[k + 1] = end, enlist(w, u, k, u.start[k]);
  }
  return 1;
}
