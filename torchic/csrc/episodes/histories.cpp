#include "histories.h"

#include <algorithm>

#include "../base/parallel.h"
#include "../base/simd.h"

namespace torchic {
namespace {

// Each slice sums its own derivatives in the levels, which only a large one repays.
constexpr int64_t kSliceSubjects = 1 << 13;

// Appends the pieces of subject i: their upper boundaries to the slice, their episodes to `source`.
void add_subject(const Timeline& timeline, const Support& support, int64_t i, bool remembers,
                 Histories::Slice& slice, Buffer<int32_t>& source) {
  const int64_t entry = timeline.entry[i];
  const int64_t left = timeline.left[i];
  const int64_t right = support.has_event(i) ? timeline.right[i] : left;
  const int64_t part_ends[kParts] = {entry, left, right};
  int64_t boundary = remembers ? *timeline.stratum_of(entry) : entry;
  int64_t episode = timeline.first[i];

  Histories::Subject subject;
  subject.weight = support.weight(i);
  subject.low = static_cast<int32_t>(boundary);
  subject.left = static_cast<int32_t>(left);
  subject.right = static_cast<int32_t>(right);
  for (int part = 0; part < kParts; ++part) {
    subject.begin[part] = static_cast<int32_t>(source.size());
    while (boundary < part_ends[part]) {
      const bool is_last = episode + 1 == timeline.end(i);
      const int64_t stop = is_last ? right : timeline.start[episode + 1];
      if (stop <= boundary) {
        ++episode;
        continue;
      }
      boundary = std::min(stop, part_ends[part]);
      slice.high.push_back(static_cast<int32_t>(boundary));
      source.push_back(static_cast<int32_t>(episode));
    }
  }
  subject.begin[kParts] = static_cast<int32_t>(source.size());
  slice.subjects.push_back(subject);
  slice.weight += subject.weight;
}

}  // namespace

Histories::Histories(const Timeline& timeline, const Support& support, const Covariates& episodes,
                     bool remembers)
    : p(episodes.p) {
  const Partition split(timeline.n_subjects, kSliceSubjects);
  slices.resize(split.parts());
  split.for_each([&](int64_t k, int64_t begin, int64_t end) {
    Slice& slice = slices[k];
    const int64_t most = timeline.end(end - 1) - timeline.first[begin] + 2 * (end - begin);
    Buffer<int32_t> source;
    source.reserve(padded(most));
    slice.high.reserve(most);
    slice.subjects.reserve(end - begin);
    for (int64_t i = begin; i < end; ++i) {
      if (support.weight(i) > 0) add_subject(timeline, support, i, remembers, slice, source);
    }
    const int64_t size = padded(source.size());
    while (static_cast<int64_t>(source.size()) < size) source.push_back(source.front());
    slice.design.resize(episodes, size);
    for (int64_t j = 0; j < size; ++j) slice.design.copy_row(episodes, source[j], j);
  });
  for (const Slice& slice : slices) total_weight += slice.weight;
}

}  // namespace torchic
