/* The record of a Newton solve for several paths. progress.py mirrors the enums. */

enum { MEASURES = sizeof(measures) / sizeof(vec), TARGET = MEASURES, PEAK };
enum { PLAIN, SLOPE, LENGTH, FORCING, LEAST };
enum { STATUS, ITERATIONS, LINEAR_ITERATIONS, SEARCHING, EXAMINED, PRECISE, DAMPED, STALLS };
enum { GOING, SOLVED, NOT_FINITE, OUT_OF_ITERATIONS, STALLED, IMPRECISE, INDEFINITE };

typedef struct {
  int64_t paths, fields, limit, has_energy, direct;
  double tolerance, absolute, condition;
  double margin; /* A linear solve leaves this share of what FORCING and TARGET would allow it. */
  double *by_field /* [kind][field][path] */, *numbers /* [kind][path] */;
  int64_t *counts /* [kind][path] */;
} progress;

#define KIND(name) (__builtin_offsetof(measures, name) / sizeof(vec))
