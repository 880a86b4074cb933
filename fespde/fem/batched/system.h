/* What the kernels share. system.py and paths.py mirror these structs field by field.
 *
 * Nodes are numbered with the free ones first. A field is an array of `vec`, one for each node,
 * and holds LANES paths. A symmetric matrix is an array of slots: the diagonal, then the edges. */

typedef struct {
  int64_t nodes, free, cells, slots, modes, noise_rows, tridiagonal;
  double step_size;
  const int32_t *cell_nodes, *cell_slots;
  const double *measures, *places;
  /* M and K = M + tau A by rows, the slot of each entry, and the two by slots. */
  const int32_t *row_start, *column, *slot;
  const double *mass, *constant, *slot_mass, *slot_constant;
  /* K = L D L^T by rows of L and of L^T, in the order of elimination; or Jacobi if there is none. */
  const int32_t *pivot, *lower_start, *lower_column, *upper_start, *upper_column;
  const double *lower, *upper, *inverse_diagonal;
  const double *noise; /* [tile][mode][TILE]; without it the increments are the field itself */
} step_system;

#define TILE 8

typedef struct paths paths;
struct paths {
  int64_t blocks;
  void (*add_load)(const step_system *, const vec *u, const vec *noise, double t, vec *load);
  vec (*add_drift)(const step_system *, const vec *u, double t, vec *residual, vec *jacobian);
  /* For each block: a field, a field, a matrix, and one number per path. */
  vec *load, *residual, *jacobian;
  vec *norms, *target, *best, *previous; /* norms[3][blocks]: see Verdict */
  const uint8_t *unsolved;
  int64_t *linear_iterations;
  vec *work, *noise; /* shared by the blocks: four fields, and the increments with their field */
};
