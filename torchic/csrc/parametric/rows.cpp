// A counting sort puts the rows in bins, one for each stratum and group. The bins are then cut into
// runs, so that every task has about as many rows.
#include "rows.h"

#include <algorithm>
#include <cmath>
#include <utility>

#include "../base/elementary.h"
#include "../base/parallel.h"

namespace torchic {
namespace {

// The first four groups are the kinds of Censoring.
enum Group : int { kExactGroup, kNarrowGroup = 4, kEntryGroup, kIgnoredGroup, kGroups };

// Few branches, since the kind of a row is as good as random.
int group_of(double left, double right, double narrow) {
  const bool has_lower_end = left > 0;
  const bool has_upper_end = right < kInf;
  const int censoring = has_lower_end + 2 * has_upper_end;
  if (censoring == 0) return kIgnoredGroup;
  const int if_close = left == right ? kExactGroup : kNarrowGroup;
  return right - left <= narrow * left ? if_close : censoring;
}

Censoring censoring_of(int group) {
  if (group == kNarrowGroup) return Censoring::kExact;
  if (group == kEntryGroup) return Censoring::kRight;
  return static_cast<Censoring>(group);
}

// Rows of one stratum and group, at [begin, end) in the layout. Padding follows.
struct Bin {
  int64_t stratum;
  int group;
  int64_t begin;
  int64_t end;
};

// What one run adds to the members of the same names.
struct RunTotals {
  double total_weight = 0;
  double constant = 0;
};

// Fills in a ParametricRows.
class ParametricLayout {
 public:
  ParametricLayout(const Times& times, const Covariates& covariates, ParametricRows& rows)
      : times_(times), covariates_(covariates), rows_(rows) {}

  void fill() {
    sort_into_bins();
    cut_into_runs();

    const int64_t size = source_.size();
    for (Buffer<double>& column : rows_.log_time) column.resize(size);
    rows_.weight.resize(size);
    rows_.design.resize(covariates_, size);

    std::vector<RunTotals> totals(rows_.runs.size());
    for_each_task(rows_.n_tasks(), [&](int64_t task) {
      for (size_t r = rows_.task_starts[task]; r < rows_.task_starts[task + 1]; ++r) {
        totals[r] = fill_run(rows_.runs[r], *bin_of_run_[r]);
      }
    });
    for (const RunTotals& run : totals) {
      rows_.total_weight += run.total_weight;
      rows_.constant += run.constant;
    }
  }

 private:
  // Calls visit(row, bin number) for the caller's rows [begin, end); twice for one with an entry.
  template <class F>
  void for_each_placing(int64_t begin, int64_t end, F visit) const {
    const Times times = times_;
    for (int64_t i = begin; i < end; ++i) {
      const int64_t first_bin = times.strata ? times.strata[i] * kGroups : 0;
      if (!(covariates_.weight(i) > 0)) {
        visit(i, first_bin + kIgnoredGroup);
        continue;
      }
      visit(i, first_bin + group_of(times.left[i], times.right[i], times.narrow));
      if (times.entry && times.entry[i] > 0) visit(i, first_bin + kEntryGroup);
    }
  }

  // Fills source_, and lists in bins_ the bins that are neither empty nor ignored.
  void sort_into_bins() {
    const int64_t n_bins = times_.n_strata * kGroups;
    // With many strata there are few parts, to keep the table of counts small.
    const Partition split(covariates_.size, std::max(kMovingGrain, 16 * n_bins));

    // For each part and bin: a count, and then the next free position.
    std::vector<std::vector<int64_t>> table(split.parts());
    split.for_each([&](int64_t part, int64_t begin, int64_t end) {
      std::vector<int64_t> counts(n_bins + 16);  // the spare keeps threads off each other's lines
      for_each_placing(begin, end, [&](int64_t, int64_t bin) { ++counts[bin]; });
      table[part] = std::move(counts);
    });

    int64_t size = 0;
    for (int64_t bin = 0; bin < n_bins; ++bin) {
      const int64_t begin = size;
      for (std::vector<int64_t>& of_part : table) {
        const int64_t count = of_part[bin];
        of_part[bin] = size;
        size += count;
      }
      const auto group = static_cast<int>(bin % kGroups);
      if (size > begin && group != kIgnoredGroup)
        bins_.push_back({bin / kGroups, group, begin, size});
      size = padded(size);
    }

    source_.resize(size);
    split.for_each([&](int64_t part, int64_t begin, int64_t end) {
      int64_t* next = table[part].data();
      for_each_placing(begin, end, [&](int64_t row, int64_t bin) {
        source_[next[bin]++] = static_cast<int32_t>(row);
      });
    });
  }

  void cut_into_runs() {
    int64_t n_rows = 0;
    for (const Bin& bin : bins_) n_rows += bin.end - bin.begin;
    const int64_t rows_per_task = padded(std::max(2 * kTile, n_rows / Partition::kMaxParts));

    int64_t room_in_task = 0;
    for (const Bin& bin : bins_) {
      const int64_t end = padded(bin.end);
      for (int64_t begin = bin.begin; begin < end;) {
        if (room_in_task == 0) {
          rows_.task_starts.push_back(rows_.runs.size());
          room_in_task = rows_per_task;
        }
        const int64_t count = std::min(room_in_task, end - begin);
        rows_.runs.push_back({bin.stratum, censoring_of(bin.group), begin, begin + count});
        bin_of_run_.push_back(&bin);
        begin += count;
        room_in_task -= count;
      }
    }
    rows_.task_starts.push_back(rows_.runs.size());
  }

  // The caller's column that holds the first finite end of a group's rows.
  const double* first_ends(int group) const {
    if (group == kEntryGroup) return times_.entry;
    return censoring_of(group) == Censoring::kLeft ? times_.right : times_.left;
  }

  RunTotals fill_run(const ParametricRows::Run& run, const Bin bin) {
    const double* first_end = first_ends(bin.group);
    double run_weight = 0;
    double log_widths = 0;
    for (int64_t i = run.begin; i < run.end; ++i) {
      const bool is_padding = i >= bin.end;
      const int64_t row = source_[is_padding ? bin.end - 1 : i];
      const double weight = is_padding ? 0.0 : covariates_.weight(row);
      double time = first_end[row];
      if (bin.group == kNarrowGroup) {  // the density at the midpoint, times the width
        const double width = times_.right[row] - time;
        time += 0.5 * width;
        log_widths += weight * std::log(width);
      }
      rows_.log_time[0][i] = time;
      if (run.kind == Censoring::kInterval) rows_.log_time[1][i] = times_.right[row];
      rows_.weight[i] = bin.group == kEntryGroup ? -weight : weight;
      rows_.design.copy_row(covariates_, row, i);
      run_weight += weight;
    }

    const double log_jacobian = take_logs(run);
    RunTotals totals;
    totals.total_weight = bin.group == kEntryGroup ? 0.0 : run_weight;
    totals.constant = log_widths - log_jacobian;
    return totals;
  }

  // Replaces a run's times by their logs. For exact times, returns sum_i w_i log t_i, which takes
  // the density of log T to that of T.
  double take_logs(const ParametricRows::Run& run) {
    double log_jacobian = 0;
    dispatch([&](auto lanes) TORCHIC_LAMBDA {
      using T = typename decltype(lanes)::type;
      const int64_t size = run.end - run.begin;
      for (int end = 0; end < count_ends(run.kind); ++end) {
        double* times = &rows_.log_time[end][run.begin];
        for (int64_t i = 0; i < size; i += kLanes<T>) store(times + i, log(load<T>(times + i)));
      }
      if (run.kind != Censoring::kExact) return;
      log_jacobian = dot<T>(&rows_.weight[run.begin], &rows_.log_time[0][run.begin], size);
    });
    return log_jacobian;
  }

  const Times times_;
  const Covariates covariates_;
  ParametricRows& rows_;
  std::vector<Bin> bins_;
  std::vector<const Bin*> bin_of_run_;
  Buffer<int32_t> source_;  // the caller's row at each position
};

}  // namespace

ParametricRows::ParametricRows(const Times& times, const Covariates& covariates)
    : n_strata(times.n_strata) {
  ParametricLayout(times, covariates, *this).fill();
}

}  // namespace torchic
