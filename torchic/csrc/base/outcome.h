// How a Newton fit ends. The tensor solvers follow the same rule.
#pragma once

#include <cmath>
#include <cstdint>

namespace torchic {

enum class Status : int64_t { kConverged, kNoMaximum, kStalled, kRunning };

struct Outcome {
  double log_likelihood = 0;
  double gap = 0;  // what a Newton step predicts is left to gain
  int64_t iterations = 0;
  Status status = Status::kRunning;
};

// A line search shortens its step by this factor, at most this many times.
constexpr double kBacktrack = 0.4;
constexpr int kMaxTrials = 30;

// At a maximum the gap and the step vanish together. Where the likelihood only levels off toward
// infinity, the gap vanishes and the step does not.
class StoppingRule {
 public:
  static constexpr double kGapPerWeight = 1e-15;
  static constexpr double kStep = 1e-6;
  static constexpr int kMaxIterations = 200;
  // Rounding can hold the gap above the tolerance, so a fit also ends after kPatience iterations
  // within a factor kNear of it.
  static constexpr double kNear = 1e3;
  static constexpr int kPatience = 16;

  // A fit that is known to have a maximum may also end once its gap is under `enough`.
  explicit StoppingRule(double total_weight, double enough = 0)
      : total_weight_(total_weight), enough_(enough) {}

  double tolerance() const { return kGapPerWeight * total_weight_; }

  // Records an iteration. `step` is the largest move of a standardised parameter.
  void judge(Outcome& outcome, double gap, double step) {
    outcome.gap = gap;
    if (gap <= kNear * tolerance()) ++flat_iterations_;
    const bool gap_closed = gap <= tolerance();
    const bool standing_still = step <= kStep;
    const bool out_of_patience = flat_iterations_ >= kPatience;
    if (gap < enough_ || (standing_still && (gap_closed || out_of_patience))) {
      outcome.status = Status::kConverged;
    } else if (out_of_patience) {
      outcome.status = Status::kNoMaximum;
    } else if (outcome.iterations >= kMaxIterations || std::isnan(gap)) {
      outcome.status = Status::kStalled;
    }
  }

  // Armijo's condition, forgiving what rounding can take from the sum.
  bool accepts(double before, double after, double predicted_gain) const {
    const double rounding = 1e-12 * (std::abs(before) + total_weight_);
    const double required = before + 1e-4 * predicted_gain - rounding;
    return std::isfinite(after) && after >= required;
  }

 private:
  double total_weight_;
  double enough_;
  int flat_iterations_ = 0;
};

}  // namespace torchic
