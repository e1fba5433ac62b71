// The subjects of one weighted fit, laid out for its likelihood passes.
//
// A piece is the overlap of an episode with one part of its subject's time. A subject's pieces
// follow each other without a gap, so each needs only its upper boundary.
#pragma once

#include <cstdint>
#include <vector>

#include "../base/buffer.h"
#include "../base/design.h"
#include "exposure.h"
#include "support.h"
#include "timeline.h"

namespace torchic {

struct Histories {
  struct Subject {
    double weight;
    int32_t begin[kParts + 1];  // part k has the pieces [begin[k], begin[k + 1])
    int32_t low;                // the lower boundary of the first piece
    int32_t left;
    int32_t right;

    bool has_event() const { return begin[kParts] > begin[kFailed]; }
  };

  // One task's subjects, and their pieces, which weightless copies pad for the vector loops.
  struct Slice {
    Buffer<Subject> subjects;
    Buffer<int32_t> high;
    Design design;
    double weight = 0;
  };

  // Leaves out the subjects without weight, and the time before the entry unless `remembers`.
  Histories(const Timeline& timeline, const Support& support, const Covariates& episodes,
            bool remembers);

  int64_t p;
  std::vector<Slice> slices;
  double total_weight = 0;
};

}  // namespace torchic
