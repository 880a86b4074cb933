/* What the kernels share. system.py and paths.py mirror these structs field by field.
 *
 * Nodes are numbered with the free ones first. A field is an array of `vec`, one for each node,
 * and holds LANES paths. A symmetric matrix is an array of slots: the diagonal, then the edges.
 *
 * States and residuals are doubles. Jacobians and linear solves are `real`, which may be float:
 * that changes how fast Newton's method gets to its tolerance, and not where it gets. */

typedef REAL real;
typedef real rvec __attribute__((vector_size(sizeof(real) * LANES), aligned(4), may_alias));
#define NARROW(a) __builtin_convertvector(a, rvec)
#define WIDEN(a) __builtin_convertvector(a, vec)

/* Where a block's floats would fill half of a narrow register, two blocks make a pack. They share
 * one linear solve, so their Jacobians alternate slot by slot. */
#define PACK (sizeof(real) == 4 && (LANES == 2 || LANES == 4) ? 2 : 1)

typedef struct {
  int64_t nodes, free, cells, slots, modes, noise_rows, tridiagonal;
  double step_size, scale; /* Jacobians are multiplied by `scale`, to be near 1 in any units */
  const int32_t *cell_nodes, *cell_slots;
  const double *measures, *places;
  /* M and K = M + tau A by rows, the slot of each entry, and the two by slots. */
  const int32_t *row_start, *column, *slot;
  const double *mass, *constant, *slot_mass, *slot_constant;
  const double *noise; /* [tile][mode][TILE], or none if the increments are the field itself */
  /* scale K, nearly L D L^T, by rows of L and of L^T. */
  const int32_t *lower_start, *lower_column, *upper_start, *upper_column;
  const real *lower, *upper, *inverse_diagonal;
} step_system;

#define TILE 8
#define EACH_FREE(i) for (int64_t i = 0, end = s->free; i < end; i++)

typedef struct {
  int64_t blocks;
  void (*add_load)(const step_system *, const vec *u, const vec *noise, double t, vec *load);
  vec (*add_drift)(const step_system *, const vec *u, double t, vec *residual, rvec *jacobian);
  /* For each block: a field, a field, a matrix, and one number per path. */
  vec *load, *residual;
  rvec *jacobian;
  vec *norms, *target, *best, *previous; /* norms[3][blocks]: see Verdict */
  uint8_t *unsolved;
  int64_t *linear_iterations;
  vec *noise; /* for each block, the increments and then their field */
  /* Shared by the blocks: four fields of a pack, and one field. */
  void *work;
  vec *trial;
} paths;
