#include "step_fit.h"

#include <algorithm>
#include <cmath>

#include "em.h"
#include "parallel.h"
#include "step_likelihood.h"
#include "step_search.h"

namespace torchic {
namespace {

double largest_magnitude(const std::vector<double>& values) {
  double largest = 0;
  for (const double value : values) largest = std::max(largest, std::abs(value));
  return largest;
}

class StepFit {
 public:
  StepFit(const StepRows& rows, Link link)
      : rows_(rows), link_(link), likelihood_(rows, link), rule_(rows.total_weight) {
    model_.levels.resize(rows.n_levels());
  }

  Outcome run(bool warm, const StepEstimate& estimate) {
    const int64_t p = rows_.design.p();
    outcome_.log_likelihood = kNaN;
    if (warm) {
      coef_.assign(estimate.coef, estimate.coef + p);
      rows_.read_levels(estimate.baseline, model_.levels.data());
      expand();
    }
    if (!std::isfinite(outcome_.log_likelihood)) {
      coef_.assign(p, 0.0);
      starting_levels(rows_, link_, model_.levels.data());
      expand();
    }
    iterate();
    std::copy(coef_.begin(), coef_.end(), estimate.coef);
    const bool identity = link_ == Link::kIdentity;
    rows_.write_levels(model_.levels.data(), identity ? 0 : -kInf, identity ? 1 : kInf,
                       estimate.baseline);
    return outcome_;
  }

  StepSearch& search() { return search_; }

 private:
  void expand() { outcome_.log_likelihood = likelihood_.expand(coef_.data(), model_); }

  void iterate() {
    double tolerance = 1e-3;
    for (;; ++outcome_.iterations) {
      for (int64_t i = 0; damping_ > 0 && i < model_.size(); ++i) {
        model_.cell(i)[Quadratic::kGround] += damping_ * rows_.total_weight / model_.size();
      }
      search_.propose(model_, tolerance);
      const Proposal &icm = search_.icm, &newton = search_.newton;
      const double gap = std::max(std::abs(newton.gain), icm.gain);
      // Damping hides part of the gap, so a damped iteration cannot be the last.
      rule_.judge(outcome_, damping_ > 0 ? gap + rows_.total_weight : gap,
                  largest_magnitude(newton.coef_step));
      if (outcome_.status == Status::kConverged) take_last_step();
      if (outcome_.status != Status::kRunning) return;
      // Superlinear convergence needs the linear solves no more exact than the estimate is.
      tolerance = std::clamp(10 * gap / rows_.total_weight, 1e-14, 1e-3);

      const bool promising = newton.gain >= 0.1 * icm.gain || gap <= rule_.tolerance();
      const double length = promising ? line_search(newton) : 0;
      if (length == 0 && line_search(icm) == 0) {
        outcome_.status = Status::kStalled;
        return;
      }
      damping_ = length < 0.2      ? std::clamp(8 * damping_, 1e-3, 1e3)
                 : damping_ > 1e-4 ? damping_ / 4
                                   : 0;
      // The EM step mends masses that are wrong by a large factor, where Newton's method is slow.
      if (link_ == Link::kIdentity && length < 0.5) {
        em_step(rows_, model_.levels.data());
        expand();
      }
    }
  }

  // Too small to change the log-likelihood, this step squares the error of the parameters.
  void take_last_step() {
    search_.snap(rule_.tolerance());
    if (room(search_.newton) < 1) return;
    model_.levels = search_.newton.levels;
    for (size_t j = 0; j < coef_.size(); ++j) coef_[j] += search_.newton.coef_step[j];
  }

  // The share of the way to a proposal over which no row loses nearly all of its probability.
  double room(const Proposal& proposal) const {
    const double *from = model_.levels.data(), *to = proposal.levels.data();
    const auto share = [](double before, double after) {
      return after < 0.01 * before ? 0.9 * before / (before - after) : 1.0;
    };
    const Partition split(model_.edges.size(), 1 << 12);
    std::vector<double> shares(split.parts());
    split.for_each([&](int64_t part, int64_t begin, int64_t end) {
      double least = 1;
      for (int64_t e = begin; e < end; ++e) {
        const int32_t lower = model_.edges[e].lower, upper = model_.edges[e].upper;
        least = std::min(least, share(from[upper] - from[lower], to[upper] - to[lower]));
      }
      shares[part] = least;
    });
    double length = *std::min_element(shares.begin(), shares.end());
    for (int64_t s = 0; link_ == Link::kIdentity && s < rows_.n_strata(); ++s) {
      const int64_t first = rows_.strata[s], last = rows_.strata[s + 1] - 1;
      if (first > last) continue;
      length =
          std::min({length, share(from[first], to[first]), share(1 - from[last], 1 - to[last])});
    }
    return length;
  }

  // Moves toward the proposal, and returns the share of the way that it went.
  double line_search(const Proposal& proposal) {
    const double before = outcome_.log_likelihood;
    double length = std::min(room(proposal), kReach / largest_magnitude(proposal.coef_step));
    const std::vector<double> coef = coef_;
    std::swap(origin_, model_.levels);
    model_.levels.resize(origin_.size());
    for (int trial = 0; trial < 30; ++trial, length *= 0.4) {
      for (size_t i = 0; i < origin_.size(); ++i) {
        model_.levels[i] = (1 - length) * origin_[i] + length * proposal.levels[i];
      }
      for (size_t j = 0; j < coef.size(); ++j) coef_[j] = coef[j] + length * proposal.coef_step[j];
      expand();
      if (rule_.accepts(before, outcome_.log_likelihood, length * proposal.gain)) return length;
    }
    model_.levels = origin_;
    coef_ = coef;
    expand();
    return 0;
  }

  const StepRows& rows_;
  Link link_;
  StepLikelihood likelihood_;
  StoppingRule rule_;
  StepSearch search_;
  Quadratic model_;
  std::vector<double> coef_;
  Buffer<double> origin_;
  // Levenberg's, for scores so far apart that the likelihood is nearly linear in most levels.
  double damping_ = 0;
  Outcome outcome_;
};

}  // namespace

Outcome fit_steps(const IntervalRanges& ranges, const Covariates& covariates, Link link, bool warm,
                  const StepEstimate& estimate) {
  const StepRows rows(ranges, covariates);
  StepFit fit(rows, link);
  const Outcome outcome = fit.run(warm, estimate);
  Buffer<double> adjustment;
  fit.search().profile(estimate.information, estimate.adjustment ? &adjustment : nullptr);
  for (int64_t j = 0; estimate.adjustment && j < covariates.p; ++j) {
    rows.write_levels(adjustment.data() + j * rows.n_levels(), 0, 0,
                      estimate.adjustment + j * ranges.n_intervals());
  }
  return outcome;
}

}  // namespace torchic
