// The few cells whose jumps one iteration may change.
//
// They are those that have a jump, and between each two of them the one in which the likelihood
// rises most steeply. Slot k >= 1 is the level just above the k-th of them; slot 0 stands for the
// level 0 with which every stratum begins.
#pragma once

#include <cstdint>
#include <vector>

#include "../base/buffer.h"
#include "support.h"
#include "timeline.h"

namespace torchic {

struct WorkingSet {
  // `levels` and the log-likelihood's `slopes` in them go by boundary.
  void choose(const Timeline& timeline, const Support& support, const double* levels,
              const double* slopes, double total_weight, bool may_grow);

  int64_t size() const { return levels.size(); }

  Buffer<int32_t> slot;  // of each boundary

  // By slot:
  std::vector<double> levels;
  std::vector<int32_t> below;  // the slot on the other side of the cell: k - 1, or 0
  std::vector<int32_t> first;  // the stratum's first slot
  std::vector<double> slope;   // in the level
  // A curvature to add to the jump's, which keeps its step within a few times its level where the
  // likelihood is linear. It vanishes with the slope in the jump, and so at the maximum.
  std::vector<double> restraint;

 private:
  void add_stratum(int64_t begin, int64_t end, const Support& support, const double* given,
                   double negligible, bool may_grow);

  Buffer<double> jump_slopes_;  // by cell
  std::vector<int64_t> chosen_;
};

}  // namespace torchic
