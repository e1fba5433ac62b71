#include "parametric_rows.h"

#include <algorithm>
#include <cmath>

#include "parallel.h"

namespace torchic {
namespace {

// Rows are sorted into these groups: the four kinds of censoring, then the rest.
enum Group : int { kNarrow = 4, kEntry, kIgnored, kGroups };

int group_of(double left, double right, double narrow) {
  const bool lower = left > 0, upper = right < kInf;
  const int kind = lower + 2 * upper;
  const int close = left == right ? static_cast<int>(Censoring::kExact) : kNarrow;
  return kind == 0 ? kIgnored : right - left <= narrow * left ? close : kind;
}

}  // namespace

ParametricRows::ParametricRows(const Times& times, const Covariates& covariates)
    : n_strata(times.n_strata) {
  const int64_t n = covariates.size, bins = n_strata * kGroups;
  // A counting sort; with many strata, in one part, to keep the table of counts small.
  const Partition split(n, std::max<int64_t>(1 << 14, 16 * bins));
  const auto for_each_bin = [&](int64_t begin, int64_t end, auto visit) {
    for (int64_t i = begin; i < end; ++i) {
      const int64_t base = times.strata ? times.strata[i] * kGroups : 0;
      const bool counts = covariates.weight(i) > 0;
      visit(i, base + (counts ? group_of(times.left[i], times.right[i], times.narrow) : kIgnored));
      if (times.entry && counts && times.entry[i] > 0) visit(i, base + kEntry);
    }
  };
  std::vector<std::vector<int64_t>> next(split.parts());
  split.for_each([&](int64_t part, int64_t begin, int64_t end) {
    std::vector<int64_t> counts(bins + 16);  // the spare keeps threads off each other's cache lines
    for_each_bin(begin, end, [&](int64_t, int64_t bin) { ++counts[bin]; });
    next[part] = std::move(counts);
  });
  struct Span {
    int64_t bin, begin, count;
  };
  std::vector<Span> spans;
  int64_t size = 0;
  for (int64_t bin = 0; bin < bins; ++bin) {
    const int64_t begin = size;
    for (std::vector<int64_t>& counts : next) size += std::exchange(counts[bin], size);
    if (size > begin && bin % kGroups != kIgnored) spans.push_back({bin, begin, size - begin});
    size = padded(size);
  }
  Buffer<int32_t> source(size);
  split.for_each([&](int64_t part, int64_t begin, int64_t end) {
    for_each_bin(begin, end, [&](int64_t i, int64_t bin) { source[next[part][bin]++] = i; });
  });

  struct Origin {
    int group;
    int64_t filled;  // where the run's padding starts
  };
  std::vector<Origin> origins;
  int64_t kept = 0;
  for (const Span& span : spans) kept += span.count;
  const int64_t quota = padded(std::max<int64_t>(2 * kTile, kept / Partition::kMaxParts));
  int64_t room = 0;
  for (const Span& span : spans) {
    const int group = span.bin % kGroups;
    const Censoring kind = group == kNarrow  ? Censoring::kExact
                           : group == kEntry ? Censoring::kRight
                                             : static_cast<Censoring>(group);
    for (int64_t begin = span.begin, end = begin + padded(span.count); begin < end;) {
      if (room == 0) {
        tasks.push_back(runs.size());
        room = quota;
      }
      const int64_t count = std::min(room, end - begin);
      runs.push_back({span.bin / kGroups, kind, begin, begin + count});
      origins.push_back({group, span.begin + span.count});
      begin += count;
      room -= count;
    }
  }
  tasks.push_back(runs.size());

  for (Buffer<double>& column : log_time) column.resize(size);
  weight.resize(size);
  design.resize(covariates, size);
  std::vector<double> weights(runs.size()), constants(runs.size());
  const auto fill = [&](size_t r) {
    const Run& run = runs[r];
    const int group = origins[r].group;
    const double* time = group == kEntry                ? times.entry
                         : run.kind == Censoring::kLeft ? times.right
                                                        : times.left;
    const int ends = run.kind == Censoring::kInterval ? 2 : 1;
    double sum = 0, widths = 0;
    for (int64_t i = run.begin; i < run.end; ++i) {
      const int64_t row = source[std::min(i, origins[r].filled - 1)];
      const double w = i < origins[r].filled ? covariates.weight(row) : 0.0;
      log_time[0][i] = time[row];
      if (ends == 2) log_time[1][i] = times.right[row];
      if (group == kNarrow) {
        log_time[0][i] += 0.5 * (times.right[row] - time[row]);
        widths += w * std::log(times.right[row] - time[row]);
      }
      weight[i] = group == kEntry ? -w : w;
      sum += w;
      design.copy_row(covariates, row, i);
    }
    dispatch([&](auto lanes) TORCHIC_LAMBDA {
      using T = typename decltype(lanes)::type;
      for (int end = 0; end < ends; ++end) {
        double* column = log_time[end].data();
        for (int64_t i = run.begin; i < run.end; i += kLanes<T>) {
          store(column + i, log(load<T>(column + i)));
        }
      }
      if (run.kind == Censoring::kExact) {  // from the density of log T to that of T
        constants[r] =
            widths - dot<T>(&weight[run.begin], &log_time[0][run.begin], run.end - run.begin);
      }
    });
    weights[r] = group == kEntry ? 0.0 : sum;
  };
  for_each_task(tasks.size() - 1, [&](int64_t task) {
    for (size_t r = tasks[task]; r < tasks[task + 1]; ++r) fill(r);
  });
  for (size_t r = 0; r < runs.size(); ++r) {
    total_weight += weights[r];
    constant += constants[r];
  }
}

}  // namespace torchic
