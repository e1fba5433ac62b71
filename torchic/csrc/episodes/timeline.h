// Follow-up as ranges of cells: the stretches of time in which a step baseline may jump.
//
// Boundary j lies just below cell j, so the range from boundary a to boundary b covers the cells
// a, ..., b - 1. Each stratum's last cell reaches infinity, and no range covers it. A level is the
// baseline's cumulative hazard at a boundary, with infinite jumps left out.
#pragma once

#include <algorithm>
#include <cstdint>

namespace torchic {

struct Timeline {
  // Subject i is known to survive from entry[i] to left[i], and has its event between left[i] and
  // right[i]. Without an event the last two are equal.
  int64_t n_subjects;
  const int64_t* entry;
  const int64_t* left;
  const int64_t* right;
  const int64_t* first;  // episode; they go by subject, and then by time

  int64_t n_episodes;
  const int64_t* start;

  int64_t n_strata;
  const int64_t* bounds;  // stratum s owns the cells [bounds[s], bounds[s + 1])
  const double* upper;    // each cell's upper end, as a time

  int64_t n_cells() const { return bounds[n_strata]; }

  // One past subject i's last episode.
  int64_t end(int64_t i) const { return i + 1 < n_subjects ? first[i + 1] : n_episodes; }

  // The entry of `bounds` at which a boundary's stratum begins.
  const int64_t* stratum_of(int64_t boundary) const {
    return std::upper_bound(bounds, bounds + n_strata, boundary) - 1;
  }
};

}  // namespace torchic
