// Where the baseline of one weighted fit may jump, and the levels that the fit starts from.
#pragma once

#include <cstdint>
#include <vector>

#include "timeline.h"

namespace torchic {

enum class Jump : uint8_t {
  kNone,       // the cell ends at no bound of a subject with weight, or a jump there does nothing
  kEligible,   // it may have a finite one
  kUnwatched,  // so may this, which ends at its stratum's first entry, after time 0
  kInfinite    // it can hold an event, and no one at risk is known to survive it
};

class Support {
 public:
  // With a link that `remembers`, a jump also bears on those who enter after it.
  Support(const Timeline& timeline, const double* weights, bool remembers);

  // 0 for a subject that tells nothing.
  double weight(int64_t i) const {
    const bool survives = timeline_.left[i] > timeline_.entry[i];
    if (!survives && !has_event(i)) return 0;
    return weights_ ? weights_[i] : 1.0;
  }

  // False too where an infinite jump makes the event certain.
  bool has_event(int64_t i) const { return has_event_[i]; }

  // Makes the unwatched cells eligible, and returns whether there were any.
  bool widen();

  // Nelson and Aalen's estimate, with each event spread over a few cells. `log_risk` goes by
  // episode, or is null.
  void starting_levels(const double* log_risk, double* levels) const;

  // Copies `given` with every jump moved up to the next eligible cell. Returns whether that leaves
  // every event possible.
  bool read_levels(const double* given, double* levels) const;

  std::vector<Jump> cells;

 private:
  std::vector<uint8_t> starting_cells() const;

  const Timeline& timeline_;
  const double* weights_;
  std::vector<uint8_t> has_event_;
};

}  // namespace torchic
