// Turnbull's intervals: the maximal intersections of the observations.
#pragma once

#include <cstdint>

#include "buffer.h"

namespace torchic {

struct Observations {
  int64_t size;
  const double* left;     // no NaN, left <= right
  const double* right;    // equal ends are an exact time
  const int64_t* strata;  // codes in [0, n_strata), or null for one stratum
  int64_t n_strata;
  bool left_closed, right_closed;
};

struct TurnbullIntervals {
  Buffer<double> lower, upper;  // in order of stratum, then time
  Buffer<int64_t> bounds;       // stratum s owns the intervals [bounds[s], bounds[s + 1])
};

// Also writes the first and the last interval that each row covers.
TurnbullIntervals turnbull_intervals(const Observations& rows, int64_t* first, int64_t* last);

}  // namespace torchic
