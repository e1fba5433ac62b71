#include "parametric_likelihood.h"

#include <algorithm>

#include "parallel.h"

namespace torchic {
namespace {

struct Pass {
  const ParametricRows& rows;
  Family family;
  Link scale;
  const double* parameters;
  const double* coef;
};

struct RunSums {
  double value, gradient[3], block[3][3];
  std::vector<double> cross;
};

struct TaskSums {
  std::vector<double> gradient, corner;
};

template <class G, class T>
TORCHIC_INLINE RowTerms<T> row_terms(Censoring kind, T u, T v) {
  if (kind == Censoring::kInterval) return G::between(u, v, v - u);
  if (kind == Censoring::kExact) return G::density(u);
  if (kind == Censoring::kRight) return G::above(u);
  const RowTerms<T> terms = G::below(u);
  return {terms.value, terms.upper, End<T>{}, T{}};
}

// A row's log-likelihood from its ends on the link's scale. A row with one end passes it twice.
template <class T, int N>
TORCHIC_INLINE Jet<T, N> row_jet(Link scale, Censoring kind, const Jet<T, N>& u,
                                 const Jet<T, N>& v) {
  const RowTerms<T> terms = scale == Link::kHazards
                                ? row_terms<HazardsLink>(kind, u.value(), v.value())
                                : row_terms<OddsLink>(kind, u.value(), v.value());
  Jet<T, N> row = compose(Jet<T, 1>{{terms.value, terms.lower.slope, -terms.lower.curvature}}, u);
  if (kind == Censoring::kInterval) {
    row = row + compose(Jet<T, 1>{{T{}, terms.upper.slope, -terms.upper.curvature}}, v);
    row.add_outer(-terms.coupling, v - u, v - u);
  }
  return row;
}

// Jets are in the K baseline parameters and, unless it is added to mu, eta.
template <class T, int K, bool kOnTime>
TORCHIC_INLINE void add_run(const Pass& pass, const ParametricRows::Run& run, RunSums& sums,
                            TaskSums& task) {
  constexpr int N = K + !kOnTime, kEta = kOnTime ? 0 : K;
  using J = Jet<T, N>;
  const ParametricRows& rows = pass.rows;
  const double* theta = pass.parameters + run.stratum * K;
  Jet<double, N> log_sigma{}, q{};
  if constexpr (K > 1) log_sigma = Jet<double, N>::variable(theta[1], 1);
  if constexpr (K > 2) q = Jet<double, N>::variable(theta[2], 2);
  if (pass.family == Family::kGamma) q = exp(log_sigma);
  const double precision = std::exp(-log_sigma.value());
  const J shape = splat<T>(q);
  const bool direct = own_scale(pass.family) == pass.scale, exact = run.kind == Censoring::kExact;
  const int ends = run.kind == Censoring::kInterval ? 2 : 1;

  double eta[kTile], w[2][kTile], slope[kTile], curvature[N][kTile];
  JetTile levels[2], densities;
  J sum{};
  for (int64_t begin = run.begin; begin < run.end; begin += kTile) {
    const int64_t count = std::min(kTile, run.end - begin);
    rows.design.predict<T>(pass.coef, begin, count, eta);
    for (int end = 0; end < ends; ++end) {
      for (int64_t i = 0; i < count; i += kLanes<T>) {
        const T centred = load<T>(&rows.log_time[end][begin + i]) - theta[0];
        store(w[end] + i, (kOnTime ? centred - load<T>(eta + i) : centred) * precision);
      }
      if (direct) continue;
      evaluate_family(pass.family, pass.scale, q.value(), w[end], count,
                      exact && kOnTime ? nullptr : &levels[end], exact ? &densities : nullptr);
    }
    for (int64_t i = 0; i < count; i += kLanes<T>) {
      const auto standardised = [&](int end) TORCHIC_LAMBDA {  // (log t - mu) / sigma
        J x = J::constant(load<T>(w[end] + i));
        x.part[1] = splat<T>(-precision);
        if constexpr (K > 1) {
          x.part[2] = -x.value();
          x.part[J::index(1, 0)] = splat<T>(precision);
          x.part[J::index(1, 1)] = x.value();
        }
        return x;
      };
      const auto level = [&](int end) TORCHIC_LAMBDA {
        return direct ? standardised(end)
                      : compose(levels[end].get<T>(i), standardised(end), shape);
      };
      const auto shifted = [&](const J& a) TORCHIC_LAMBDA {
        return kOnTime ? a : a + J::variable(load<T>(eta + i), kEta);
      };
      J row{};
      if (direct || !exact || !kOnTime) {
        const J u = shifted(level(0));
        row = row_jet(pass.scale, run.kind, u, ends == 2 ? shifted(level(1)) : u);
      }
      if (exact && !direct) {  // f(t | x) = f0(t) G'(a + eta) / G'(a)
        if (!kOnTime) row = row - row_jet(pass.scale, Censoring::kExact, level(0), level(0));
        row = row + compose(densities.get<T>(i), standardised(0), shape);
      }
      if (exact) row = row - splat<T>(log_sigma);
      row = row * load<T>(&rows.weight[begin + i]);
      sum = sum + row;
      store(slope + i, row.first(kEta));
      TORCHIC_UNROLL for (int k = 0; k < N; ++k) store(curvature[k] + i, -row.second(kEta, k));
    }
    rows.design.add_products<T>(slope, begin, count, task.gradient.data());
    rows.design.add_gram<T>(curvature[kEta], begin, count, task.corner.data());
    for (int k = 0; k < K; ++k) {
      rows.design.add_products<T>(curvature[k], begin, count,
                                  sums.cross.data() + k * rows.design.p());
    }
  }
  sums.value = total(sum.value());
  TORCHIC_UNROLL for (int j = 0; j < K; ++j) {
    sums.gradient[j] = total(sum.first(j));
    TORCHIC_UNROLL for (int k = 0; k < K; ++k) sums.block[j][k] = -total(sum.second(j, k));
  }
}

template <int K, bool kOnTime>
void dispatch_run(const Pass& pass, const ParametricRows::Run& run, RunSums& sums, TaskSums& task) {
  dispatch([&](auto lanes) TORCHIC_LAMBDA {
    add_run<typename decltype(lanes)::type, K, kOnTime>(pass, run, sums, task);
  });
}

}  // namespace

void expand_parametric(const ParametricRows& rows, Family family, Link link,
                       const double* parameters, ArrowModel& model) {
  const int64_t k = parameter_count(family), p = rows.design.p(), baseline = rows.n_strata * k;
  // Either scale serves an accelerated failure time model.
  const Link either = own_scale(family) == Link::kHazards ? Link::kHazards : Link::kOdds;
  const Pass pass{rows, family, link == Link::kTime ? either : link, parameters,
                  parameters + baseline};
  constexpr decltype(&dispatch_run<1, true>) kKernels[3][2] = {
      {dispatch_run<1, false>, dispatch_run<1, true>},
      {dispatch_run<2, false>, dispatch_run<2, true>},
      {dispatch_run<3, false>, dispatch_run<3, true>}};

  std::vector<RunSums> runs(rows.runs.size());
  std::vector<TaskSums> tasks(rows.tasks.size() - 1);
  for_each_task(tasks.size(), [&](int64_t t) {
    tasks[t] = {std::vector<double>(p), std::vector<double>(p * p)};
    for (size_t r = rows.tasks[t]; r < rows.tasks[t + 1]; ++r) {
      runs[r].cross.resize(k * p);
      kKernels[k - 1][link == Link::kTime](pass, rows.runs[r], runs[r], tasks[t]);
    }
  });

  model.value = rows.constant;
  model.gradient.assign(baseline + p, 0.0);
  model.blocks.assign(baseline * k, 0.0);
  model.cross.assign(baseline * p, 0.0);
  model.corner.assign(p * p, 0.0);
  for (size_t r = 0; r < runs.size(); ++r) {
    model.value += runs[r].value;
    for (int64_t i = 0, at = rows.runs[r].stratum * k; i < k; ++i, ++at) {
      model.gradient[at] += runs[r].gradient[i];
      for (int64_t j = 0; j < k; ++j) model.blocks[at * k + j] += runs[r].block[i][j];
      for (int64_t j = 0; j < p; ++j) model.cross[at * p + j] += runs[r].cross[i * p + j];
    }
  }
  for (const TaskSums& task : tasks) {
    for (int64_t i = 0; i < p; ++i) {
      model.gradient[baseline + i] += task.gradient[i];
      for (int64_t j = 0; j < p; ++j) {
        model.corner[i * p + j] += task.corner[std::max(i, j) * p + std::min(i, j)];
      }
    }
  }
}

}  // namespace torchic
