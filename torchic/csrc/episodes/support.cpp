#include "support.h"

#include <algorithm>
#include <cmath>

namespace torchic {
namespace {

// For each boundary, the number of cells below it that `counts`.
template <class Counts>
std::vector<int32_t> count_below(int64_t n_cells, Counts counts) {
  std::vector<int32_t> below(n_cells);
  for (int64_t j = 1; j < n_cells; ++j) below[j] = below[j - 1] + counts(j - 1);
  return below;
}

// What the subjects with weight do at one boundary.
struct Ends {
  int32_t survivors = 0;  // the change in the number of ranges that cover the next cell
  int32_t events = 0;
  bool opens = false;   // a jump is better placed above it than below
  bool closes = false;  // or below it than above
  bool enters = false;
};

std::vector<Ends> mark_ends(const Timeline& timeline, const double* weights, bool remembers) {
  std::vector<Ends> ends(timeline.n_cells());
  for (int64_t i = 0; i < timeline.n_subjects; ++i) {
    if (weights && weights[i] == 0) continue;
    const int64_t entry = timeline.entry[i];
    const bool survives = timeline.left[i] > entry;
    const bool fails = timeline.right[i] > timeline.left[i];
    Ends& at_left = ends[timeline.left[i]];
    Ends& at_right = ends[timeline.right[i]];
    ends[remembers ? *timeline.stratum_of(entry) : entry].survivors += survives;
    at_left.survivors -= survives;
    at_left.events += fails;
    at_right.events -= fails;
    at_left.opens |= survives || fails;
    at_right.closes |= fails;
    ends[entry].closes |= survives;
    ends[entry].enters |= survives || fails;
  }
  return ends;
}

// The number in (below, highest] that is divisible by the highest power of 2.
int32_t roundest(int32_t below, int32_t highest) {
  int32_t rank = highest;
  while ((rank & (rank - 1)) > below) rank &= rank - 1;
  return rank;
}

}  // namespace

Support::Support(const Timeline& timeline, const double* weights, bool remembers)
    : cells(timeline.n_cells(), Jump::kNone),
      timeline_(timeline),
      weights_(weights),
      has_event_(timeline.n_subjects) {
  const std::vector<Ends> ends = mark_ends(timeline, weights, remembers);
  for (int64_t s = 0; s < timeline.n_strata; ++s) {
    int32_t survivors = 0;
    int32_t events = 0;
    bool is_watched = false;
    bool is_open = false;  // whether a boundary has opened since one last closed
    for (int64_t j = timeline.bounds[s]; j + 1 < timeline.bounds[s + 1]; ++j) {
      const Ends& below = ends[j];
      const Ends& above = ends[j + 1];
      survivors += below.survivors;
      events += below.events;
      is_watched |= below.enters;
      is_open = below.opens || (is_open && !below.closes);
      if (survivors == 0) {
        if (events > 0 && is_open && above.closes) cells[j] = Jump::kInfinite;
      } else if (above.opens || above.closes) {
        if (timeline.upper[j] > 0) cells[j] = Jump::kUnwatched;
        if (is_watched) cells[j] = Jump::kEligible;
      }
    }
  }
  const auto is_infinite = [&](int64_t j) { return cells[j] == Jump::kInfinite; };
  const std::vector<int32_t> passed = count_below(cells.size(), is_infinite);
  for (int64_t i = 0; i < timeline.n_subjects; ++i) {
    const bool fails = timeline.right[i] > timeline.left[i] && !(weights && weights[i] == 0);
    has_event_[i] = fails && passed[timeline.right[i]] == passed[timeline.left[i]];
  }
}

bool Support::widen() {
  const bool has_any = std::find(cells.begin(), cells.end(), Jump::kUnwatched) != cells.end();
  std::replace(cells.begin(), cells.end(), Jump::kUnwatched, Jump::kEligible);
  return has_any;
}

// Among the eligible cells: a coarse grid, and the one of the roundest rank in each event's range.
std::vector<uint8_t> Support::starting_cells() const {
  const int64_t m = cells.size();
  const auto is_eligible = [&](int64_t j) { return cells[j] == Jump::kEligible; };
  const std::vector<int32_t> ranks = count_below(m, is_eligible);
  std::vector<uint8_t> is_needed(ranks.back() + 1);
  for (int64_t i = 0; i < timeline_.n_subjects; ++i) {
    if (!has_event(i)) continue;
    is_needed[roundest(ranks[timeline_.left[i]], ranks[timeline_.right[i]])] = true;
  }
  const int32_t stride = std::max(1, static_cast<int32_t>(std::pow(ranks.back(), 2.0 / 3) / 2));
  for (int64_t rank = stride; rank <= ranks.back(); rank += stride) is_needed[rank] = true;
  std::vector<uint8_t> is_used(m);
  for (int64_t j = 0; j < m; ++j) is_used[j] = is_eligible(j) && is_needed[ranks[j] + 1];
  return is_used;
}

void Support::starting_levels(const double* log_risk, double* levels) const {
  const std::vector<uint8_t> is_used = starting_cells();
  const std::vector<int32_t> used =
      count_below(cells.size(), [&](int64_t j) { return is_used[j]; });
  struct Totals {
    double events = 0;
    double at_risk = 0;
    int64_t ranges = 0;  // of events
  };
  std::vector<Totals> changes(used.back() + 1);  // going down, at each used cell's upper boundary
  for (int64_t i = 0; i < timeline_.n_subjects; ++i) {
    if (weight(i) == 0) continue;
    const double risk = weight(i) * (log_risk ? std::exp(log_risk[timeline_.first[i]]) : 1);
    const int32_t left = used[timeline_.left[i]];
    const int32_t right = used[timeline_.right[i]];
    changes[left].at_risk += risk;
    changes[used[timeline_.entry[i]]].at_risk -= risk;
    if (!has_event(i)) continue;
    for (const int sign : {1, -1}) {
      Totals& change = changes[sign > 0 ? right : left];
      change.events += sign * weight(i) / (right - left);
      change.at_risk += sign * risk / 2;
      change.ranges += sign;
    }
  }
  std::vector<double> jumps(used.back());
  Totals totals;
  for (int64_t k = used.back(); k > 0; --k) {
    totals.events += changes[k].events;
    totals.at_risk += changes[k].at_risk;
    totals.ranges += changes[k].ranges;
    if (totals.ranges > 0) jumps[k - 1] = totals.events / totals.at_risk;
  }
  for (int64_t s = 0; s < timeline_.n_strata; ++s) {
    double level = 0;
    for (int64_t j = timeline_.bounds[s]; j < timeline_.bounds[s + 1]; ++j) {
      levels[j] = level;
      if (is_used[j]) level += jumps[used[j]];
    }
  }
}

bool Support::read_levels(const double* given, double* levels) const {
  for (int64_t s = 0; s < timeline_.n_strata; ++s) {
    double level = 0;
    for (int64_t j = timeline_.bounds[s]; j < timeline_.bounds[s + 1]; ++j) {
      levels[j] = level;
      if (cells[j] == Jump::kEligible) level = std::max(level, given[j + 1]);
    }
  }
  for (int64_t i = 0; i < timeline_.n_subjects; ++i) {
    if (has_event(i) && !(levels[timeline_.right[i]] > levels[timeline_.left[i]])) return false;
  }
  return true;
}

}  // namespace torchic
