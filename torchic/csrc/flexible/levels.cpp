#include "levels.h"

#include <algorithm>

namespace torchic {
namespace {

// How much eta takes off log time, and how much it adds to the level.
double acceleration(const FlexibleForm& form) { return form.link == Link::kTime; }
double level_shift(const FlexibleForm& form) {
  return form.link == Link::kTime ? 0.0 : form.link == Link::kHazards ? 1.0 : -1.0;
}

void straight_level(const FlexibleForm& form, const double* baseline, const Predictors& predictors,
                    const Tile& log_time, int order, LevelTile& level) {
  enum { kEta, kLocation, kLogShape };
  const double accelerates = acceleration(form);
  const double shifts = level_shift(form);
  dispatch([&](auto lanes) TORCHIC_LAMBDA {
    using T = typename decltype(lanes)::type;
    for (int64_t i = 0; i < predictors.count; i += kLanes<T>) {
      const T eta = load<T>(predictors.eta.at + i);
      const T shape = exp(load<T>(predictors.ancillary.at + i) + baseline[1]);
      const T x = load<T>(log_time.at + i) - eta * accelerates;
      const T own = order == 0 ? (x - baseline[0]) * shape : shape;
      store(level.value.at + i, order == 0 ? own + eta * shifts : own);
      store(level.first[kLogShape].at + i, own);
      store(level.second[kLogShape].at + i, own);
      if (order == 1) continue;
      store(level.first[kLocation].at + i, -shape);
      store(level.second[kLocation].at + i, -shape);
      store(level.first[kEta].at + i, shifts - shape * accelerates);
      store(level.second[kEta].at + i, -shape * accelerates);
    }
  });
}

// The derivative `order` of the cubic sum_m c[m stride] d^m / m!, for an order up to 3.
TORCHIC_INLINE double cubic_derivative(const double* c, int64_t stride, double d, int order) {
  const double third = c[3 * stride];
  if (order == 3) return third;
  if (order == 2) return c[2 * stride] + d * third;
  if (order == 1) return c[stride] + d * (c[2 * stride] + d * 0.5 * third);
  return c[0] + d * (c[stride] + d * (0.5 * c[2 * stride] + d * (1.0 / 6) * third));
}

void spline_level(const FlexibleForm& form, const double* baseline, const Predictors& predictors,
                  const Tile& log_time, int order, LevelTile& level) {
  const int64_t size = form.n_knots;
  const int64_t stride = size * (size + 1);
  const bool accelerates = form.link == Link::kTime;
  const double shifts = order == 0 ? level_shift(form) : 0.0;
  for (int64_t i = 0; i < predictors.count; ++i) {
    const double eta = predictors.eta.at[i];
    const double x = accelerates ? log_time.at[i] - eta : log_time.at[i];
    int64_t piece = 0;
    for (int64_t j = 0; j < size; ++j) piece += x > form.knots[j];
    const double d = x - form.knots[std::max<int64_t>(piece - 1, 0)];

    // The ancillary predictor is the coefficient of one more basis function, x itself.
    const double line = order == 0 ? x : 1.0;
    const double line_slope = order == 0;
    double value = predictors.ancillary.at[i] * line;
    double slope = predictors.ancillary.at[i] * line_slope;
    double bend = 0;
    for (int64_t j = 0; j < size; ++j) {
      const double* cubic = form.cubics + j * (size + 1) + piece;
      const double basis = cubic_derivative(cubic, stride, d, order);
      level.first[1 + j].at[i] = basis;
      value += baseline[j] * basis;
      if (!accelerates) continue;
      const double basis_slope = cubic_derivative(cubic, stride, d, order + 1);
      level.second[1 + j].at[i] = -basis_slope;
      slope += baseline[j] * basis_slope;
      bend += baseline[j] * cubic_derivative(cubic, stride, d, order + 2);
    }
    level.value.at[i] = value + shifts * eta;
    level.first[0].at[i] = accelerates ? -slope : shifts;
    level.second[0].at[i] = bend;
    if (form.n_ancillary > 0) {
      level.first[form.ancillary_variable()].at[i] = line;
      level.second[form.ancillary_variable()].at[i] = accelerates ? -line_slope : 0.0;
    }
  }
}

}  // namespace

void flexible_level(const FlexibleForm& form, const double* baseline, const Predictors& predictors,
                    const Tile& log_time, int order, LevelTile& level) {
  const auto compute = form.n_knots > 0 ? spline_level : straight_level;
  compute(form, baseline, predictors, log_time, order, level);
}

}  // namespace torchic
