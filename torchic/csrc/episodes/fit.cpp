#include "fit.h"

#include <algorithm>
#include <cmath>
#include <vector>

#include "../base/parallel.h"
#include "../base/simd.h"
#include "histories.h"
#include "likelihood.h"
#include "pooled.h"
#include "search.h"
#include "support.h"

namespace torchic {
namespace {

using Proposal = EpisodeSearch::Proposal;

constexpr double kCoefReach = 3;  // the longest step of a standardised coefficient
constexpr double kSidesTolerance = 1e-20;

double largest_step(const Proposal& proposal) {
  double largest = 0;
  for (const double step : proposal.coef_step) largest = std::max(largest, std::abs(step));
  return largest;
}

class EpisodeFit {
 public:
  EpisodeFit(const Timeline& timeline, const Covariates& episodes, const double* weights, Link link,
             const EpisodeEstimate& estimate)
      : timeline_(timeline),
        episodes_(episodes),
        link_(link),
        support_(timeline, weights, link == Link::kOdds),
        histories_(timeline, support_, episodes, link == Link::kOdds),
        likelihood_(histories_, link, timeline.n_cells()),
        estimate_(estimate) {}

  Outcome run(bool warm, double enough) {
    start(warm);
    iterate(enough);
    // A jump before anyone is watched is often not identified, so it must earn its place.
    if (support_.widen()) {
      evaluate();
      iterate(enough);
    }
    if (episodes_.p > 0) profile();
    for (int64_t j = 0; j < timeline_.n_cells(); ++j) {
      estimate_.infinite[j] = support_.cells[j] == Jump::kInfinite;
    }
    return outcome_;
  }

 private:
  void evaluate() {
    outcome_.log_likelihood = likelihood_.evaluate(estimate_.levels, estimate_.coef);
  }

  void start(bool warm) {
    outcome_.log_likelihood = kNaN;
    if (warm) {
      const std::vector<double> given(estimate_.levels, estimate_.levels + timeline_.n_cells());
      if (support_.read_levels(given.data(), estimate_.levels)) evaluate();
    }
    if (std::isfinite(outcome_.log_likelihood)) return;
    std::fill_n(estimate_.coef, episodes_.p, 0.0);
    support_.starting_levels(link_ == Link::kHazards ? episodes_.offset : nullptr,
                             estimate_.levels);
    evaluate();
  }

  void choose_cells(bool may_grow) {
    model_.set.choose(timeline_, support_, estimate_.levels, likelihood_.slopes(),
                      histories_.total_weight, may_grow);
  }

  // Returns whether there is a Newton proposal.
  bool propose(bool exact, double tolerance) {
    is_exact_ = exact;
    likelihood_.expand(exact, model_);
    return search_.propose(model_, tolerance);
  }

  void iterate(double enough) {
    const double total_weight = histories_.total_weight;
    StoppingRule rule(total_weight, enough);
    const Proposal& icm = search_.icm;
    const Proposal& newton = search_.newton;
    double tolerance = 1e-3;
    outcome_.status = std::isfinite(outcome_.log_likelihood) ? Status::kRunning : Status::kStalled;
    for (; outcome_.status == Status::kRunning; ++outcome_.iterations) {
      choose_cells(true);
      const bool has_newton = propose(true, tolerance) || propose(false, tolerance);
      const double gap = has_newton ? std::max(std::abs(newton.gain), icm.gain) : icm.gain;
      rule.judge(outcome_, gap, has_newton ? largest_step(newton) : kInf);
      if (outcome_.status == Status::kConverged) take_last_step(rule);
      if (outcome_.status != Status::kRunning) return;
      // Superlinear convergence needs the linear solves no more exact than the estimate is.
      tolerance = std::clamp(10 * gap / total_weight, 1e-14, 1e-3);

      const bool is_promising = search_.is_promising() || gap <= rule.tolerance();
      if (has_newton && is_promising && line_search(newton, rule)) continue;
      if (!line_search(icm, rule)) outcome_.status = Status::kStalled;
    }
  }

  // Too small to change the log-likelihood, this step squares the error of the parameters.
  void take_last_step(const StoppingRule& rule) {
    search_.snap(model_, rule.tolerance());
    if (room(search_.newton) < 1) return;
    const std::vector<double> coef(estimate_.coef, estimate_.coef + episodes_.p);
    move(coef, search_.newton, 1);
  }

  // The share of the way to a proposal over which no event loses nearly all of its probability.
  double room(const Proposal& proposal) const {
    const WorkingSet& set = model_.set;
    double length = 1;
    for (const Histories::Slice& slice : histories_.slices) {
      for (const Histories::Subject& subject : slice.subjects) {
        const int32_t left = set.slot[subject.left];
        const int32_t right = set.slot[subject.right];
        const double before = set.levels[right] - set.levels[left];
        const double after = proposal.levels[right] - proposal.levels[left];
        if (after < 0.01 * before) length = std::min(length, 0.9 * before / (before - after));
      }
    }
    return length;
  }

  // Puts the estimate `length` of the way from the model's levels and `coef` to the proposal.
  void move(const std::vector<double>& coef, const Proposal& proposal, double length) {
    const WorkingSet& set = model_.set;
    std::vector<double> levels(set.size());
    for (int64_t k = 0; k < set.size(); ++k) {
      levels[k] = (1 - length) * set.levels[k] + length * proposal.levels[k];
    }
    for (int64_t j = 0; j < timeline_.n_cells(); ++j) estimate_.levels[j] = levels[set.slot[j]];
    for (size_t c = 0; c < coef.size(); ++c)
      estimate_.coef[c] = coef[c] + length * proposal.coef_step[c];
  }

  // Moves toward the proposal, and returns whether that gained anything.
  bool line_search(const Proposal& proposal, const StoppingRule& rule) {
    const double before = outcome_.log_likelihood;
    const std::vector<double> coef(estimate_.coef, estimate_.coef + episodes_.p);
    double length = std::min(room(proposal), kCoefReach / largest_step(proposal));
    for (int trial = 0; trial < kMaxTrials; ++trial, length *= kBacktrack) {
      move(coef, proposal, length);
      evaluate();
      if (rule.accepts(before, outcome_.log_likelihood, length * proposal.gain)) return true;
    }
    const Proposal stay{model_.set.levels, std::vector<double>(coef.size())};
    move(coef, stay, 0);
    evaluate();
    return false;
  }

  void profile() {
    if (outcome_.status == Status::kConverged && is_exact_) {
      const std::vector<double> target = search_.newton.levels;
      search_.profile(model_, target, estimate_.information);
      return;
    }
    likelihood_.evaluate(estimate_.levels, estimate_.coef);
    choose_cells(false);
    likelihood_.expand(true, model_);
    search_.profile(model_, model_.set.levels, estimate_.information);
  }

  const Timeline& timeline_;
  const Covariates& episodes_;
  Link link_;
  Support support_;
  Histories histories_;
  EpisodeLikelihood likelihood_;
  EpisodeEstimate estimate_;
  EpisodeQuadratic model_;
  bool is_exact_ = true;  // whether model_ is
  EpisodeSearch search_;
  Outcome outcome_;
};

}  // namespace

Outcome fit_episodes(const Timeline& timeline, const Covariates& episodes, const double* weights,
                     Link link, bool warm, double enough, const EpisodeEstimate& estimate) {
  return EpisodeFit(timeline, episodes, weights, link, estimate).run(warm, enough);
}

void solve_at_maximum(const Timeline& timeline, const Covariates& episodes, const double* weights,
                      Link link, const double* levels, const double* coef, int64_t count,
                      double* sides) {
  const int64_t m = timeline.n_cells();
  const Support support(timeline, weights, link == Link::kOdds);
  const Histories histories(timeline, support, episodes, link == Link::kOdds);
  EpisodeLikelihood likelihood(histories, link, m);
  likelihood.evaluate(levels, coef);
  EpisodeQuadratic model;
  model.set.choose(timeline, support, levels, likelihood.slopes(), histories.total_weight, false);
  likelihood.expand(true, model);
  PooledSystem system;
  system.tie(model, std::vector<uint8_t>(model.set.size(), true));  // so a pool is a slot

  for_each_task(count, [&](int64_t c) {
    double* side = sides + c * m;
    std::vector<double> residual(system.size());
    std::vector<double> z(system.size());
    for (int64_t j = 0; j < m; ++j) residual[model.set.slot[j]] += side[j];
    system.solve(model, kSidesTolerance, z.data(), residual.data());
    for (int64_t j = 0; j < m; ++j) side[j] = z[model.set.slot[j]];
  });
}

}  // namespace torchic
