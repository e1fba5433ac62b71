// Turnbull's self-consistency (EM) step for the NPMLE.
#pragma once

#include "rows.h"

namespace torchic {

// With cdf [levels] the levels as probabilities, updates the mass of each interval j, in
// O(rows + levels):
//
//   mass_j <- mass_j d_j / sum_k mass_k d_k,   d_j = the sum of w_i / P_i over the rows that cover
//   j,
//
// where P_i is the probability of row i, and k runs over the stratum.
void em_step(const StepRows& rows, double* cdf);

}  // namespace torchic
