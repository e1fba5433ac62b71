// How a Newton fit ends. torchic/ops/outcome.py holds the same rule for the tensor solvers.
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

// At a maximum the gap and the step vanish together. Where the likelihood only levels off toward
// infinity, the gap vanishes and the step does not.
class StoppingRule {
 public:
  static constexpr double kGapPerWeight = 1e-15, kNear = 1e3, kStep = 1e-6;
  static constexpr int kMaxIterations = 200, kPatience = 16;

  explicit StoppingRule(double total_weight) : total_weight_(total_weight) {}

  double tolerance() const { return kGapPerWeight * total_weight_; }

  // Records an iteration. `step` is the largest move of a standardised parameter.
  void judge(Outcome& outcome, double gap, double step) {
    outcome.gap = gap;
    // Rounding can hold the gap above the tolerance, so patience runs out near it too.
    flat_iterations_ += gap <= kNear * tolerance();
    if (flat_iterations_ >= kPatience || (gap <= tolerance() && step <= kStep)) {
      outcome.status = step <= kStep ? Status::kConverged : Status::kNoMaximum;
    } else if (outcome.iterations >= kMaxIterations || std::isnan(gap)) {
      outcome.status = Status::kStalled;
    }
  }

  // Armijo's condition, forgiving what rounding can take from the sum.
  bool accepts(double before, double after, double predicted) const {
    const double rounding = 1e-12 * (std::abs(before) + total_weight_);
    return std::isfinite(after) && after >= before + 1e-4 * predicted - rounding;
  }

 private:
  double total_weight_;
  int flat_iterations_ = 0;
};

}  // namespace torchic
