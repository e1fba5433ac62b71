// Where a fit with a step baseline starts: a few EM steps from a guess at the masses.
#pragma once

#include "../base/links.h"
#include "rows.h"

namespace torchic {

// Fills levels [levels] so that every row has positive probability, for coefficients of zero.
void starting_levels(const StepRows& rows, Link link, double* levels);

}  // namespace torchic
