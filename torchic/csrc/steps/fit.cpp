#include "fit.h"

#include <algorithm>
#include <cmath>
#include <utility>

#include "../base/parallel.h"
#include "em.h"
#include "likelihood.h"
#include "rows.h"
#include "search.h"
#include "start.h"

namespace torchic {
namespace {

// The range of the tolerance of the linear solves.
constexpr double kLoosestSolve = 1e-3;
constexpr double kTightestSolve = 1e-14;

double largest_magnitude(const std::vector<double>& values) {
  double largest = 0;
  for (const double value : values) largest = std::max(largest, std::abs(value));
  return largest;
}

// The share of a step to take, if all of it would take a positive gap from `before` to `after`. A
// step that would close more than 99% of the gap is cut to close 90%.
double safe_share(double before, double after) {
  if (after < 0.01 * before) return 0.9 * before / (before - after);
  return 1.0;
}

// Levenberg's damping grows after a Newton step that was cut to a short `length`, and else fades.
double next_damping(double damping, double length) {
  if (length < 0.2) return std::clamp(8 * damping, 1e-3, 1e3);
  return damping > 1e-4 ? damping / 4 : 0;
}

class StepFit {
 public:
  StepFit(const StepRows& rows, Link link, double enough)
      : rows_(rows), link_(link), likelihood_(rows, link), rule_(rows.total_weight, enough) {
    model_.levels.resize(rows.n_levels());
  }

  // Returns whether every row is possible there.
  bool start_at(const double* baseline, const double* coef) {
    coef_.assign(coef, coef + rows_.design.p());
    rows_.numbers.from_baseline(baseline, model_.levels.data());
    expand();
    return std::isfinite(outcome_.log_likelihood);
  }

  void start_afresh() {
    coef_.assign(rows_.design.p(), 0.0);
    starting_levels(rows_, link_, model_.levels.data());
    expand();
  }

  Outcome maximise() {
    double solve_tolerance = kLoosestSolve;
    for (;; ++outcome_.iterations) {
      add_damping();
      search_.propose(model_, solve_tolerance);
      const double gap = std::max(std::abs(search_.newton().gain), search_.icm().gain);
      // Damping hides part of the gap, so a damped iteration cannot be the last.
      const double judged_gap = damping_ > 0 ? gap + rows_.total_weight : gap;
      rule_.judge(outcome_, judged_gap, largest_magnitude(search_.newton().coef_step));
      if (outcome_.status == Status::kConverged) take_last_step();
      if (outcome_.status != Status::kRunning) return outcome_;

      // Superlinear convergence needs the linear solves no more exact than the estimate is.
      solve_tolerance = std::clamp(10 * gap / rows_.total_weight, kTightestSolve, kLoosestSolve);
      if (!take_step(gap)) {
        outcome_.status = Status::kStalled;
        return outcome_;
      }
    }
  }

  void write(const StepEstimate& estimate, int64_t n_intervals) {
    std::copy(coef_.begin(), coef_.end(), estimate.coef);
    const double zero = link_ == Link::kIdentity ? 0 : -kInf;
    const double one = link_ == Link::kIdentity ? 1 : kInf;
    rows_.numbers.to_baseline(model_.levels.data(), zero, one, estimate.baseline);
    search_.write_information(estimate.information);
    if (!estimate.adjustment) return;
    for (int64_t j = 0; j < rows_.design.p(); ++j) {
      const Buffer<double> by_level = search_.adjustment(j);
      rows_.numbers.to_baseline(by_level.data(), 0, 0, estimate.adjustment + j * n_intervals);
    }
  }

 private:
  void expand() { outcome_.log_likelihood = likelihood_.expand(coef_.data(), model_); }

  void add_damping() {
    if (damping_ == 0) return;
    const double per_level = damping_ * rows_.total_weight / model_.size();
    for (int64_t i = 0; i < model_.size(); ++i) model_.cell(i)[Quadratic::kCurvature] += per_level;
  }

  // Tries Newton's proposal, and failing that the ICM's. Returns whether either gained.
  bool take_step(double gap) {
    const Proposal& newton = search_.newton();
    const Proposal& icm = search_.icm();
    const bool promising = newton.gain >= 0.1 * icm.gain || gap <= rule_.tolerance();
    const double newton_length = promising ? line_search(newton) : 0;
    if (newton_length == 0 && line_search(icm) == 0) return false;
    damping_ = next_damping(damping_, newton_length);
    // The EM step mends masses that are wrong by a large factor, where Newton's method is slow.
    if (link_ == Link::kIdentity && newton_length < 0.5) {
      em_step(rows_, model_.levels.data());
      expand();
    }
    return true;
  }

  // Too small to change the log-likelihood, this step squares the error of the parameters.
  void take_last_step() {
    search_.tie_close_pools(rule_.tolerance());
    const Proposal& newton = search_.newton();
    if (safe_length(newton) < 1) return;
    model_.levels = newton.levels;
    for (size_t j = 0; j < coef_.size(); ++j) coef_[j] += newton.coef_step[j];
  }

  // The share of the way to a proposal over which no row loses nearly all of its probability.
  double safe_length(const Proposal& proposal) const {
    const double* from = model_.levels.data();
    const double* to = proposal.levels.data();
    const Partition split(model_.edges.size(), kComputingGrain);
    double lengths[Partition::kMaxParts] = {};
    split.for_each([&](int64_t part, int64_t begin, int64_t end) {
      double least = 1;
      for (int64_t e = begin; e < end; ++e) {
        const Edge& edge = model_.edges[e];
        const double gap_before = from[edge.upper] - from[edge.lower];
        const double gap_after = to[edge.upper] - to[edge.lower];
        least = std::min(least, safe_share(gap_before, gap_after));
      }
      lengths[part] = least;
    });
    double length = *std::min_element(lengths, lengths + split.parts());
    if (link_ != Link::kIdentity) return length;

    // The NPMLE's levels are probabilities, which must also keep clear of 0 and 1.
    for (int64_t s = 0; s < rows_.n_strata(); ++s) {
      const int64_t first = rows_.stratum_begin(s);
      const int64_t last = rows_.stratum_end(s) - 1;
      if (first > last) continue;
      length = std::min(length, safe_share(from[first], to[first]));
      length = std::min(length, safe_share(1 - from[last], 1 - to[last]));
    }
    return length;
  }

  // Moves toward the proposal, and returns the share of the way that it went.
  double line_search(const Proposal& proposal) {
    const double old_log_likelihood = outcome_.log_likelihood;
    const double within_reach = kReach / largest_magnitude(proposal.coef_step);
    double length = std::min(safe_length(proposal), within_reach);
    const std::vector<double> old_coef = coef_;
    std::swap(old_levels_, model_.levels);
    model_.levels.resize(old_levels_.size());

    for (int trial = 0; trial < kMaxTrials; ++trial) {
      for (size_t i = 0; i < old_levels_.size(); ++i) {
        model_.levels[i] = (1 - length) * old_levels_[i] + length * proposal.levels[i];
      }
      for (size_t j = 0; j < coef_.size(); ++j) {
        coef_[j] = old_coef[j] + length * proposal.coef_step[j];
      }
      expand();
      const double predicted_gain = length * proposal.gain;
      if (rule_.accepts(old_log_likelihood, outcome_.log_likelihood, predicted_gain)) return length;
      length *= kBacktrack;
    }
    model_.levels = old_levels_;
    coef_ = old_coef;
    expand();
    return 0;
  }

  const StepRows& rows_;
  Link link_;
  StepLikelihood likelihood_;
  StoppingRule rule_;
  StepSearch search_;
  Quadratic model_;  // at the current estimate, whose levels it holds
  std::vector<double> coef_;
  Buffer<double> old_levels_;
  // For scores so far apart that the likelihood is nearly linear in most levels.
  double damping_ = 0;
  Outcome outcome_;
};

}  // namespace

Outcome fit_steps(const IntervalRanges& ranges, const Covariates& covariates, Link link, bool warm,
                  double enough, const StepEstimate& estimate) {
  const StepRows rows(ranges, covariates);
  StepFit fit(rows, link, enough);
  const bool started = warm && fit.start_at(estimate.baseline, estimate.coef);
  if (!started) fit.start_afresh();
  const Outcome outcome = fit.maximise();
  fit.write(estimate, ranges.n_intervals());
  return outcome;
}

}  // namespace torchic
