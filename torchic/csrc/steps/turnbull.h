// Turnbull's (1976) intervals: the maximal intersections of the observations. A maximum likelihood
// estimate of the distribution has all of its mass in them.
#pragma once

#include <cstdint>

#include "../base/buffer.h"

namespace torchic {

struct Observations {
  int64_t size;
  const double* left;     // [size]; no NaN, and left <= right
  const double* right;    // [size]; equal ends are an exact time
  const int64_t* strata;  // [size] codes in [0, n_strata), or null for one stratum
  int64_t n_strata;
  bool left_closed;
  bool right_closed;
};

// In order of stratum, then time.
struct TurnbullIntervals {
  Buffer<double> lower;    // [intervals]
  Buffer<double> upper;    // [intervals]
  Buffer<int64_t> bounds;  // stratum s owns the intervals [bounds[s], bounds[s + 1])
};

// Also writes the first and the last interval that each row covers, both [size].
TurnbullIntervals turnbull_intervals(const Observations& rows, int64_t* first, int64_t* last);

}  // namespace torchic
