/* Builds each path's Jacobian.
 *
 * Where a reaction is mild, the first of a solve is taken half way to the root that the constant
 * matrix predicts. That is nearly the secant's slope, so that one more iteration usually ends the
 * solve. It need not be exact, and is made from the reaction's derivatives at the nodes, with no loop
 * over the cells. */

/* Predicts the root, writes the `derivatives` half way to it, and returns the lanes in which they are
 * mild enough to be used. The prediction is also the first direction of the conjugate gradients. */
APART flags predict(const step *p, int64_t first, const pack *u, const vec *const *coefficients, pack *derivatives) {
  const layout *s = p->layout;
  pack *change = p->work + 2 * s->dofs, share = ZERO + (real)0.5;
  if (!SINGLE && p->tridiagonal) sweeps(p, (const pack *)(p->residuals + first * s->dofs), change, 1);
  else {
    change = p->directions + first / PACK * s->dofs, p->predicted[first] = 1;
    unit_residuals(p, first, p->residuals, derivatives), precondition(p, derivatives, change);
    EACH_OF_PACK(first) OF_PACK(share) = NARROW(0.5 * p->scale * residual_unit(p, block));
  }
  return p->derivatives(s->free, u, change, share, p->derivative_numbers, coefficients, p->t, p->jacobian_weight[0] / p->scale, derivatives);
}

/* Fills the slots with M times the mean of the derivatives at each entry's two nodes. */
APART void from_derivatives(const step *given, const pack *derivatives, flags mild, int only_mild, pack *slots) {
  const step copy = *given, *p = &copy;
  const int whole = WHOLE_IN_SLOTS;
  for (int64_t k = 0; k < p->slots - 1; k++) {
    pack entry = p->half_mass[k] * (derivatives[p->slot_ends[2 * k]] + derivatives[p->slot_ends[2 * k + 1]]);
    if (whole) entry += p->scaled_slots[k];
    slots[k] = only_mild ? choose(mild, entry, slots[k]) : entry;
  }
}

/* Builds the Jacobians of the packs that have a path to solve, or with `all` those of every pack. */
void jacobian(const step *given, int64_t all, const vec *state) {
  const step copy = *given, *p = &copy;
  const layout *s = p->layout;
  for (int64_t first = 0; first < p->blocks; first += PACK) {
    flags going = {0}, mild = {0};
    int begun = 0;
    EACH_OF_PACK(first) EACH_LANE if (COUNTS(STATUS)[lane] == GOING)
      going[block % PACK * LANES + lane] = -1, begun |= COUNTS(ITERATIONS)[lane] != 0;
    p->predicted[first] = 0;
    if (!all && !some(going)) continue;
    pack *slots = p->jacobian + first / PACK * p->slots, *derivatives = p->work + s->dofs;
    const pack *u = (const pack *)(state + first * s->dofs);
    if (SINGLE && p->differentiate) {
      EACH_OF_PACK(first) for (int64_t i = 0, count = s->dofs; i < count; i++) OF_PACK(p->work[i]) = NARROW(OF_BLOCK(state)[i]);
      u = p->work;
    }
    COEFFICIENTS_OF(first);
    if (FIELDS == 1 && p->derivatives && some(going) && !begun) mild = going & predict(p, first, u, coefficients, derivatives);
    int exact = all || some(going & ~mild);
    if (exact) {
      if (!WHOLE_IN_SLOTS) memset(slots, 0, p->slots * sizeof(pack));
      else for (int64_t k = 0; k < p->slots; k++) slots[k] = p->scaled_slots[k] - ZERO;
      if (p->differentiate) p->differentiate(p->jacobian_regions, u, coefficients, p->t, p->jacobian_weight, slots);
    }
    if (some(mild)) from_derivatives(p, derivatives, mild, exact, slots);
  }
}
