// Each tile of rows goes through five steps:
//
//   1. eta, from the design;
//   2. the standardised log times w;
//   3. the family's level a(w) and log-density, with derivatives in (w, q);
//   4. the link's terms, with derivatives in the row's ends;
//   5. the chain rule, to the baseline's parameters and eta.
//
// Products with the design then give the derivatives in the coefficients.
#include "likelihood.h"

#include <algorithm>
#include <cmath>

#include "../base/parallel.h"
#include "link_terms.h"

namespace torchic {
namespace {

// The variables of a jet: the first K of these, and then eta unless it is added to mu.
enum BaselineParameter : int { kMu, kLogSigma, kShape, kMaxParameters };

// What the rows of one run share.
struct RunModel {
  Family family;
  Censoring kind;
  bool accelerated;  // whether eta is added to mu
  Link scale;        // of G
  bool level_is_w;   // whether G is W's own distribution function, so that step 3 is not needed
  double mu;
  double log_sigma;
  double inverse_sigma;
  double q;

  // An exact time's density is f0(t) G'(a + eta) / G'(a). That is G'(w + eta) / sigma where the
  // level is w, and f0(t) where eta is added to mu.
  bool needs_density() const { return kind == Censoring::kExact && !level_is_w; }
  bool needs_link() const { return !(needs_density() && accelerated); }
};

// `baseline` holds the parameters of the run's stratum.
RunModel describe_run(Family family, Link link, Censoring kind, const double* baseline) {
  const int64_t k = parameter_count(family);
  const Link either = own_scale(family) == Link::kHazards ? Link::kHazards : Link::kOdds;
  RunModel model;
  model.family = family;
  model.kind = kind;
  model.accelerated = link == Link::kTime;
  model.scale = model.accelerated ? either : link;
  model.level_is_w = model.scale == own_scale(family);
  model.mu = baseline[kMu];
  model.log_sigma = k > kLogSigma ? baseline[kLogSigma] : 0.0;
  model.inverse_sigma = std::exp(-model.log_sigma);
  model.q = k > kShape ? baseline[kShape] : 0.0;
  if (family == Family::kGamma) model.q = std::exp(model.log_sigma);
  return model;
}

// The results of the five steps. An index in front is the row's end.
struct ParametricTile {
  int64_t begin;
  int64_t count;  // padded
  double eta[kTile];
  double w[2][kTile];
  JetTile level[2];
  JetTile log_density;
  TermsTile terms;           // at a + eta
  TermsTile baseline_terms;  // at a, for exact times
  // Weighted: the derivative in eta, and minus the second derivatives in eta and each variable.
  double eta_slope[kTile];
  double eta_curvature[kMaxParameters + 1][kTile];
};

// What one run adds to its stratum's derivatives.
struct RunSums {
  double value;
  double gradient[kMaxParameters];
  double baseline[kMaxParameters][kMaxParameters];
  std::vector<double> cross;  // [k, p]
};

// What one task adds to the derivatives in the coefficients.
struct CoefSums {
  std::vector<double> gradient;   // [p]
  std::vector<double> curvature;  // [p, p], lower triangle
};

// Step 2.
void standardise(const ParametricRows& rows, const RunModel& model, ParametricTile& tile) {
  dispatch([&](auto lanes) TORCHIC_LAMBDA {
    using T = typename decltype(lanes)::type;
    const RunModel own = model;  // a copy stays in registers
    const int64_t count = tile.count;
    const double* eta = tile.eta;
    for (int end = 0; end < count_ends(own.kind); ++end) {
      const double* log_time = &rows.log_time[end][tile.begin];
      double* w = tile.w[end];
      for (int64_t i = 0; i < count; i += kLanes<T>) {
        T centred = load<T>(log_time + i) - own.mu;
        if (own.accelerated) centred -= load<T>(eta + i);
        store(w + i, centred * own.inverse_sigma);
      }
    }
  });
}

// Steps 3 and 4.
void apply_family_and_link(const RunModel& model, ParametricTile& tile) {
  TileEnds ends{{tile.w[0], tile.w[1]}, nullptr, tile.count};
  if (!model.level_is_w) {
    for (int end = 0; end < count_ends(model.kind); ++end) {
      JetTile* level = model.needs_link() ? &tile.level[end] : nullptr;
      JetTile* density = model.needs_density() ? &tile.log_density : nullptr;
      evaluate_family(model.family, model.scale, model.q, tile.w[end], tile.count, level, density);
      ends.level[end] = tile.level[end].values();
    }
  }
  if (!model.needs_link()) return;
  if (model.needs_density()) link_terms(model.scale, model.kind, ends, tile.baseline_terms);
  if (!model.accelerated) ends.shift = tile.eta;
  link_terms(model.scale, model.kind, ends, tile.terms);
}

// Step 5, for K baseline parameters.
template <class T, int K, bool kAccelerated>
class ChainRule {
 public:
  static constexpr int kVariables = kAccelerated ? K : K + 1;
  static constexpr int kEta = kAccelerated ? kMu : K;
  using J = Jet<T, kVariables>;

  TORCHIC_INLINE ChainRule(const RunModel& model, ParametricTile& tile)
      : model_(model), tile_(tile), q_{} {
    if constexpr (K > kShape) {
      q_ = J::variable(splat<T>(model.q), kShape);
    } else if constexpr (K > kLogSigma) {  // the gamma's q = exp(log sigma); 0 in other families
      q_.set_first(kLogSigma, splat<T>(model.q));
      q_.set_second(kLogSigma, kLogSigma, splat<T>(model.q));
    }
  }

  // Adds the tile's rows to `sum`, and stores their derivatives in eta.
  TORCHIC_INLINE void add_tile(const double* weights, J& sum) const {
    // The one family with three parameters has no link of its own.
    if constexpr (K < kMaxParameters) {
      if (model_.level_is_w) return add_rows<true>(weights, sum);
    }
    add_rows<false>(weights, sum);
  }

 private:
  template <bool kLevelIsW>
  TORCHIC_INLINE void add_rows(const double* weights, J& sum) const {
    const int64_t count = tile_.count;
    for (int64_t i = 0; i < count; i += kLanes<T>) {
      const J row = log_likelihood<kLevelIsW>(i) * load<T>(weights + i);
      sum = sum + row;
      store(tile_.eta_slope + i, row.first(kEta));
      TORCHIC_UNROLL
      for (int k = 0; k < kVariables; ++k) store(tile_.eta_curvature[k] + i, -row.second(kEta, k));
    }
  }

  template <bool kLevelIsW>
  TORCHIC_INLINE J log_likelihood(int64_t i) const {
    const bool needs_link = kLevelIsW || !kAccelerated || model_.needs_link();
    const bool needs_density = !kLevelIsW && model_.needs_density();
    J row{};
    if (needs_link) {
      const J lower = level<kLevelIsW>(0, i);
      const J u = plus_eta(lower);
      row = through_link(tile_.terms, 0, i, u);
      if (model_.kind == Censoring::kInterval) {
        const J v = plus_eta(level<kLevelIsW>(1, i));
        row = row + through_link(tile_.terms, 1, i, v);
        row.add_outer(-load<T>(tile_.terms.coupling + i), v - u, v - u);
      } else if (!kAccelerated && needs_density) {
        row = row - through_link(tile_.baseline_terms, 0, i, lower);
      }
    }
    if (needs_density) row = row + through_family(tile_.log_density, 0, i);
    if constexpr (K > kLogSigma) {
      // From the density of W to that of log T.
      if (model_.kind == Censoring::kExact) {
        row = row - J::variable(splat<T>(model_.log_sigma), kLogSigma);
      }
    }
    return row;
  }

  // w = (log t - mu) / sigma.
  TORCHIC_INLINE J standardised(int end, int64_t i) const {
    const T w = load<T>(tile_.w[end] + i);
    const T inverse_sigma = splat<T>(model_.inverse_sigma);
    J jet = J::constant(w);
    jet.set_first(kMu, -inverse_sigma);
    if constexpr (K > kLogSigma) {
      jet.set_first(kLogSigma, -w);
      jet.set_second(kLogSigma, kMu, inverse_sigma);
      jet.set_second(kLogSigma, kLogSigma, w);
    }
    return jet;
  }

  TORCHIC_INLINE J through_family(const JetTile& f, int end, int64_t i) const {
    return compose(f.get<T>(i), standardised(end, i), q_);
  }

  template <bool kLevelIsW>
  TORCHIC_INLINE J level(int end, int64_t i) const {
    return kLevelIsW ? standardised(end, i) : through_family(tile_.level[end], end, i);
  }

  // Only the derivatives count: step 4 has used the value.
  static TORCHIC_INLINE J plus_eta(J level) {
    if constexpr (!kAccelerated) level.set_first(kEta, splat<T>(1.0));
    return level;
  }

  // The part of a row's terms that belongs to one end, x. The value goes with the first.
  static TORCHIC_INLINE J through_link(const TermsTile& terms, int end, int64_t i, const J& x) {
    const T value = end == 0 ? load<T>(terms.value + i) : T{};
    const T slope = load<T>(terms.slope[end] + i);
    const T curvature = load<T>(terms.curvature[end] + i);
    return compose(univariate(value, slope, -curvature), x);
  }

  const RunModel model_;
  ParametricTile& tile_;
  J q_;
};

// Steps 1 to 4.
void prepare_tile(const ParametricRows& rows, const RunModel& model, const double* coef,
                  ParametricTile& tile) {
  rows.design.predict(coef, tile.begin, tile.count, tile.eta);
  standardise(rows, model, tile);
  apply_family_and_link(model, tile);
}

// From derivatives in eta, which is the variable `eta_index`, to those in the coefficients.
void add_coef_terms(const Design& design, const ParametricTile& tile, int64_t k, int eta_index,
                    RunSums& run_sums, CoefSums& coef_sums) {
  const int64_t begin = tile.begin;
  const int64_t count = tile.count;
  if (design.p() == 0) return;
  design.add_products(tile.eta_slope, begin, count, coef_sums.gradient.data());
  design.add_gram(tile.eta_curvature[eta_index], begin, count, coef_sums.curvature.data());
  for (int64_t i = 0; i < k; ++i) {
    design.add_products(tile.eta_curvature[i], begin, count, &run_sums.cross[i * design.p()]);
  }
}

template <int K, bool kAccelerated>
void add_run(const ParametricRows& rows, const ParametricRows::Run& run, const RunModel& model,
             const double* coef, RunSums& run_sums, CoefSums& coef_sums) {
  ParametricTile tile;
  dispatch([&](auto lanes) TORCHIC_LAMBDA {
    using Chain = ChainRule<typename decltype(lanes)::type, K, kAccelerated>;
    const Chain chain(model, tile);
    typename Chain::J sum{};
    for (tile.begin = run.begin; tile.begin < run.end; tile.begin += kTile) {
      tile.count = std::min(kTile, run.end - tile.begin);
      prepare_tile(rows, model, coef, tile);
      chain.add_tile(&rows.weight[tile.begin], sum);
      add_coef_terms(rows.design, tile, K, Chain::kEta, run_sums, coef_sums);
    }
    run_sums.value = total(sum.value());
    TORCHIC_UNROLL
    for (int i = 0; i < K; ++i) {
      run_sums.gradient[i] = total(sum.first(i));
      TORCHIC_UNROLL
      for (int j = 0; j < K; ++j) run_sums.baseline[i][j] = -total(sum.second(i, j));
    }
  });
}

using RunKernel = decltype(&add_run<1, true>);

RunKernel choose_run_kernel(int64_t k, bool accelerated) {
  if (k == 1) return accelerated ? &add_run<1, true> : &add_run<1, false>;
  if (k == 2) return accelerated ? &add_run<2, true> : &add_run<2, false>;
  return accelerated ? &add_run<3, true> : &add_run<3, false>;
}

void add_run_sums(const RunSums& sums, int64_t stratum, int64_t k, int64_t p,
                  Expansion& expansion) {
  BlockHessian& hessian = expansion.hessian;
  expansion.value += sums.value;
  for (int64_t i = 0; i < k; ++i) {
    const int64_t row = stratum * k + i;
    expansion.gradient[row] += sums.gradient[i];
    for (int64_t j = 0; j < k; ++j) hessian.baseline[row * k + j] += sums.baseline[i][j];
    for (int64_t j = 0; j < p; ++j) hessian.cross[row * p + j] += sums.cross[i * p + j];
  }
}

void add_coef_sums(const CoefSums& sums, int64_t n_baseline, int64_t p, Expansion& expansion) {
  for (int64_t i = 0; i < p; ++i) {
    expansion.gradient[n_baseline + i] += sums.gradient[i];
    for (int64_t j = 0; j < p; ++j) {
      const int64_t in_lower_triangle = std::max(i, j) * p + std::min(i, j);
      expansion.hessian.coef[i * p + j] += sums.curvature[in_lower_triangle];
    }
  }
}

}  // namespace

void expand_parametric(const ParametricRows& rows, Family family, Link link,
                       const double* parameters, Expansion& expansion) {
  const int64_t k = parameter_count(family);
  const int64_t p = rows.design.p();
  const int64_t n_baseline = rows.n_strata * k;
  const double* coef = parameters + n_baseline;
  const RunKernel kernel = choose_run_kernel(k, link == Link::kTime);

  std::vector<RunSums> run_sums(rows.runs.size());
  std::vector<CoefSums> task_sums(rows.n_tasks());
  for_each_task(rows.n_tasks(), [&](int64_t task) {
    task_sums[task].gradient.resize(p);
    task_sums[task].curvature.resize(p * p);
    for (size_t r = rows.task_starts[task]; r < rows.task_starts[task + 1]; ++r) {
      const ParametricRows::Run& run = rows.runs[r];
      const RunModel model = describe_run(family, link, run.kind, parameters + run.stratum * k);
      run_sums[r].cross.resize(k * p);
      kernel(rows, run, model, coef, run_sums[r], task_sums[task]);
    }
  });

  expansion.value = rows.constant;
  expansion.gradient.assign(n_baseline + p, 0.0);
  expansion.hessian.baseline.assign(n_baseline * k, 0.0);
  expansion.hessian.cross.assign(n_baseline * p, 0.0);
  expansion.hessian.coef.assign(p * p, 0.0);
  for (size_t r = 0; r < run_sums.size(); ++r) {
    add_run_sums(run_sums[r], rows.runs[r].stratum, k, p, expansion);
  }
  for (const CoefSums& sums : task_sums) add_coef_sums(sums, n_baseline, p, expansion);
}

}  // namespace torchic
