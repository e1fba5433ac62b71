// The unknowns of a step baseline.
//
// A "level" is the baseline, on the link's scale, between one Turnbull interval and the next. A row
// depends on the level below its first interval and on the one above its last.
#pragma once

#include <cstdint>
#include <vector>

#include "../base/buffer.h"
#include "../base/design.h"

namespace torchic {

// The Turnbull intervals that each row covers.
struct IntervalRanges {
  const int64_t* first;   // [rows]
  const int64_t* last;    // [rows]
  const int64_t* bounds;  // stratum s owns the intervals [bounds[s], bounds[s + 1])
  int64_t n_strata;

  int64_t n_intervals() const { return bounds[n_strata]; }
};

// Numbers the levels, leaving out the intervals that only rows without weight set apart.
class LevelNumbers {
 public:
  // In place of a number, where the distribution function is no unknown.
  static constexpr int32_t kZero = -1;
  static constexpr int32_t kOne = -2;
  static constexpr int32_t kNoWeight = -3;  // in a stratum without any

  LevelNumbers(const IntervalRanges& ranges, const Covariates& covariates);

  int64_t size() const { return strata_.back(); }

  // Stratum s owns the levels [strata()[s], strata()[s + 1]).
  const std::vector<int64_t>& strata() const { return strata_; }

  int32_t below(int64_t interval) const { return below_[interval]; }
  int32_t above(int64_t interval) const { return above_[interval]; }

  // Convert between levels [size] and the baseline [intervals] just above each interval. `zero` and
  // `one` stand for those probabilities; a stratum without weight gets NaN.
  void from_baseline(const double* baseline, double* levels) const;
  void to_baseline(const double* levels, double zero, double one, double* baseline) const;

 private:
  void add_stratum(int64_t begin, int64_t end, const std::vector<uint8_t>& row_ends);

  std::vector<int64_t> strata_;
  Buffer<int32_t> below_;            // [intervals]
  Buffer<int32_t> above_;            // [intervals]
  std::vector<uint8_t> row_starts_;  // [intervals]: whether a row with weight starts there
};

}  // namespace torchic
