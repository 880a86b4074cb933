/* What the kernels share. layout.py fills in these structs.
 *
 * A state is an array of `vec`, one for each degree of freedom with the free ones first, and holds
 * a block of LANES paths. A Jacobian is an array of slots, whose first ones are its diagonal.
 *
 * States and residuals are doubles. Jacobians and linear solves are `real`, which may be float:
 * that changes how fast Newton's method gets to its tolerance, and not where it gets. */

typedef REAL real;
typedef real rvec __attribute__((vector_size(sizeof(real) * LANES), aligned(4), may_alias));
#define NARROW(a) __builtin_convertvector(a, rvec)
#define WIDEN(a) __builtin_convertvector(a, vec)
#define SINGLE (sizeof(real) == 4)

/* Where a block's floats would fill half of a narrow register, two blocks make a pack. They share
 * one linear solve, so their Jacobians alternate slot by slot. */
#define PACK (SINGLE && (LANES == 2 || LANES == 4) ? 2 : 1)
typedef real pack __attribute__((vector_size(sizeof(real) * LANES * PACK), aligned(4), may_alias));

typedef __typeof__(_Generic((real)0, float: (int32_t)0, double: (int64_t)0)) flag;
typedef flag flags __attribute__((vector_size(sizeof(pack))));

/* The cells, or the cells along a part of the boundary with the corner off it last. */
typedef struct {
  int64_t count;
  const int32_t *nodes, *corners /* in `places` */, *dofs, *slots;
  const double *measures, *gradients, *normals, *places, *data, *numbers;
} region;

/* out += the weighted integrals of a form. `increments` holds each noise at the nodes or points,
 * and then each value that differs from path to path. */
typedef void form(const region *regions, const void *u, const vec *const *increments, double t,
                  const double *weight, void *out);

/* A reaction's weighted derivative at each of `count` values of u less `share` times `change`. Returns the
 * lanes in which it is small there, and at u itself. */
typedef flags nodal_derivatives(int64_t count, const pack *u, const pack *change, pack share, const double *numbers,
                           const vec *const *varying, double t, double weight, pack *out);

/* A constant matrix, by segments: those of row i and field f are numbered i FIELDS + f. */
typedef struct {
  const int32_t *start, *column, *anchor;
  const double *value, *sum;
} matrix;

typedef struct {
  int64_t dofs, free;
  const int32_t *field;
  const double *mass, *inverse_mass; /* lumped */
} layout;

#define EACH_FREE(i) for (int64_t i = 0, end = s->free; i < end; i++)
#define EACH_OF_FIELDS(f) _Pragma("GCC unroll 4") for (int f = 0; f < FIELDS; f++)
#define FIELD(i) (FIELDS > 1 ? s->field[i] : 0)
#define OWN_FIELD(f, i) EACH_OF_FIELDS(f) if (f == FIELD(i)) /* sums by f then stay in registers */

/* `first` plus the terms for k from ends[0] up to ends[1], in two chains that overlap. */
#define ROW_SUM(first, ends, term) ({                           \
    __auto_type even_ = (first);                                \
    __typeof__(even_) odd_ = {0};                               \
    int64_t k = (ends)[0], stop_ = (ends)[1];                   \
    if ((stop_ - k) & 1) odd_ = (term), k++;                    \
    _Pragma("GCC unroll 1") while (k < stop_) even_ += (term), k++, odd_ += (term), k++; \
    even_ + odd_;                                               \
  })
