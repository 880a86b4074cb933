/* This is the record of a Newton solve for several paths. progress.py mirrors the enums. */

/* For each field there are the measures of stopping.h, then the residual that it must reach, and then
 * the largest size that it has had in any solve. */
enum { MEASURES = sizeof(measures) / sizeof(vec), TARGET = MEASURES, PEAK };

enum {
  PLAIN,   /* This is the residual's Euclidean norm, which is NaN if the path is not finite. */
  SLOPE,   /* This is the product of the residual and the correction. */
  LENGTH,  /* This is the share of the correction that the line search takes. */
  FORCING, /* This is the share of the residual that the linear solve may leave. */
  LEAST    /* This is the smallest residual of the first field so far. */
};

enum {
  STATUS,
  ITERATIONS,
  LINEAR_ITERATIONS,
  SEARCHING, /* This says that the path's line search goes on. */
  EXAMINED,  /* This says that its rounding errors have been measured, since it stagnates. */
  PRECISE,   /* This says that its linear solve is to go, or has gone, as far as rounding allows. */
  DAMPED,    /* This counts its shortened steps. */
  STALLS     /* This counts its iterations in a row whose corrections stall at round-off. */
};

enum { GOING, SOLVED, NOT_FINITE, OUT_OF_ITERATIONS, STALLED, IMPRECISE, INDEFINITE };

typedef struct {
  int64_t paths, fields, limit;
  int64_t has_energy; /* This says that the residual is the gradient of an energy. */
  int64_t direct;     /* This says that the linear solves are exact. */
  double tolerance, absolute, condition;
  double margin; /* A linear solve leaves this share of what FORCING and TARGET would allow it. */
  double *by_field /* [kind][field][path] */, *numbers /* [kind][path] */;
  int64_t *counts /* [kind][path] */;
} progress;

#define KIND(name) (__builtin_offsetof(measures, name) / sizeof(vec))
