#include "family.h"

#include <cmath>
#include <type_traits>

#include "log_gamma.h"

namespace torchic {
namespace {

// W at one point, as jets in (w, q).
template <class T>
struct TailAndDensity {
  Tail<T> tail;
  Jet<T, 2> log_density;
};

// A function of w alone, as a jet in (w, q).
template <class T>
TORCHIC_INLINE Jet<T, 2> in_w(T value, T first, T second) {
  Jet<T, 2> jet = Jet<T, 2>::constant(value);
  jet.set_first(0, first);
  jet.set_second(0, 0, second);
  return jet;
}

template <class T>
TORCHIC_INLINE Jet<T, 2> in_w(T value, End<T> end) {
  return in_w(value, end.slope, -end.curvature);
}

// A W whose distribution function is a link's G: extreme-value or logistic.
template <class G, class T>
TORCHIC_INLINE TailAndDensity<T> link_variable(T w) {
  if constexpr (std::is_same_v<G, HazardsLink>) w = at_most(w, kLargestExponent);
  const RowTerms<T> above = G::right_censored(w);
  const RowTerms<T> below = G::left_censored(w);
  const RowTerms<T> density = G::exact(w);
  const Jet<T, 2> log_above = in_w(above.value, above.lower);
  const Jet<T, 2> log_below = in_w(below.value, below.upper);

  TailAndDensity<T> at_w;
  at_w.tail.log_probability = where(w < 0.0, log_below, log_above);
  at_w.tail.side = where(w < 0.0, -1.0, 1.0);
  at_w.log_density = in_w(density.value, density.lower);
  return at_w;
}

// Mills' ratio: P(Z > z) / density(z) for a standard normal Z and z >= 0.
TORCHIC_INLINE double mills_ratio(double z) {
  constexpr double kRootHalf = 0.7071067811865476;
  if (z < 12) {
    const double tail = 0.5 * std::erfc(z * kRootHalf);
    return tail * std::exp(0.5 * z * z + kLogRootTwoPi);
  }
  // Laplace's continued fraction, 1 / (z + 1 / (z + 2 / (z + ...))).
  double denominator = z;
  for (int k = 14; k > 0; --k) denominator = z + k / denominator;
  return 1 / denominator;
}

template <class T>
TORCHIC_INLINE TailAndDensity<T> normal_variable(T w) {
  const T side = where(w < 0.0, -1.0, 1.0);
  const T ratio = each_lane(abs(w), [](double z) TORCHIC_LAMBDA { return mills_ratio(z); });
  const T hazard = 1.0 / ratio;
  const T log_density = -0.5 * w * w - kLogRootTwoPi;
  const T log_tail = log_density + log(ratio);

  TailAndDensity<T> at_w;
  at_w.tail.log_probability = in_w(log_tail, -side * hazard, hazard * (abs(w) - hazard));
  at_w.tail.side = side;
  at_w.log_density = in_w(log_density, -w, splat<T>(-1.0));
  return at_w;
}

// log(F / S) on the odds scale, and log(-log S) on the hazards scale.
template <class T>
TORCHIC_INLINE Jet<T, 2> level_of_tail(Link scale, const Tail<T>& tail) {
  const Jet<T, 2>& log_tail = tail.log_probability;
  const Jet<T, 2> log_other_tail = log1mexp(log_tail);
  if (scale == Link::kOdds) return (log_other_tail - log_tail) * tail.side;

  const Jet<T, 2> log_survival = where(tail.side > 0.0, log_tail, log_other_tail);
  const Jet<T, 2> log_hazard = log(-log_survival);
  const auto tiny_cdf = (tail.side < 0.0) & (log_tail.value() < -30.0);
  if (!any(tiny_cdf)) return log_hazard;
  // -log S = F (1 + F / 2 + ...), which outlasts the underflow of F.
  return where(tiny_cdf, log_tail + exp(log_tail) * 0.5, log_hazard);
}

// Where LogGamma holds w back, log(-log S) is q w - 2 log q to the last bit, for q > 0.
template <class T>
TORCHIC_INLINE void mend_far_hazards(double q, const double* w, int64_t count, JetTile& level) {
  for (int64_t i = 0; i < count; i += kLanes<T>) {
    const T point = load<T>(w + i);
    const auto held_back = point * q > kLargestExponent;
    if (!any(held_back)) continue;
    const Jet<T, 2> shape = Jet<T, 2>::variable(splat<T>(q), 1);
    const Jet<T, 2> log_hazard = Jet<T, 2>::variable(point, 0) * shape - log(shape) * 2.0;
    level.set(i, where(held_back, log_hazard, level.get<T>(i)));
  }
}

}  // namespace

void evaluate_family(Family family, Link scale, double q, const double* w, int64_t count,
                     JetTile* level, JetTile* log_density) {
  const bool has_shape = family == Family::kGamma || family == Family::kGeneralizedGamma;
  const Jet<double, 1> stirling = has_shape ? stirling_error(q) : Jet<double, 1>{};
  dispatch([&](auto lanes) TORCHIC_LAMBDA {
    using T = typename decltype(lanes)::type;
    for (int64_t i = 0; i < count; i += kLanes<T>) {
      const T point = load<T>(w + i);
      TailAndDensity<T> at_w{};
      if (has_shape) {
        const LogGamma<T> variable(point, splat<T>(q), splat<T>(stirling));
        at_w.log_density = variable.log_density();
        if (level) at_w.tail = variable.tail();
      } else if (family == Family::kLogNormal) {
        at_w = normal_variable(point);
      } else if (family == Family::kLogLogistic) {
        at_w = link_variable<OddsLink>(point);
      } else {
        at_w = link_variable<HazardsLink>(point);
      }
      if (level) level->set(i, level_of_tail(scale, at_w.tail));
      if (log_density) log_density->set(i, at_w.log_density);
    }
    const bool may_overflow = has_shape && q > 0 && scale == Link::kHazards;
    if (level && may_overflow) mend_far_hazards<T>(q, w, count, *level);
  });
}

}  // namespace torchic
