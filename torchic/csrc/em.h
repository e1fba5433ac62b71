// Turnbull's self-consistency (EM) step for the NPMLE, and the starting values built on it.
#pragma once

#include "link.h"
#include "step_rows.h"

namespace torchic {

// With `cdf` the levels as probabilities, multiplies each interval's mass by the average, over the
// stratum's rows, of [the row covers it] / P(row). O(rows + levels).
void em_step(const StepRows& rows, double* cdf);

// Levels at which every row has positive probability, for coefficients of zero.
void starting_levels(const StepRows& rows, Link link, double* levels);

}  // namespace torchic
