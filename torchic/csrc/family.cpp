#include "family.h"

#include "log_gamma.h"

namespace torchic {
namespace {

// P(Z > z) / density(z) for a standard normal Z and z >= 0.
double mills_ratio(double z) {
  if (z < 12) return 0.5 * std::erfc(z * M_SQRT1_2) * std::exp(0.5 * z * z + kLogRootTwoPi);
  double fraction = z;
  for (int k = 14; k > 0; --k) fraction = z + k / fraction;
  return 1 / fraction;
}

template <class T>
TORCHIC_INLINE Jet<T, 2> in_w(T value, T slope, T bend) {
  return {{value, slope, T{}, bend}};
}

template <class T>
TORCHIC_INLINE Jet<T, 2> in_w(T value, End<T> end) {
  return in_w(value, end.slope, -end.curvature);
}

template <class T>
TORCHIC_INLINE Jet<T, 2> on_scale(Link scale, const Tail<T>& tail) {
  const Jet<T, 2>& direct = tail.log_probability;
  const Jet<T, 2> other = log1mexp(direct);
  if (scale == Link::kOdds) return (other - direct) * tail.side;
  // -log(1 - F) = F (1 + F / 2 + ...), which outlasts the underflow of F.
  const auto tiny = (tail.side < 0.0) & (direct.value() < -30.0);
  return select(tiny, direct + exp(direct) * 0.5, log(-select(tail.side > 0.0, direct, other)));
}

// Where LogGamma holds w back, log(-log S) is q w - 2 log q to the last bit, for q > 0.
template <class T>
TORCHIC_INLINE Jet<T, 2> with_far_hazards(const Jet<T, 2>& level, T w, double q) {
  const auto far = w * q > 300.0;
  if (!any(far)) return level;
  const Jet<T, 2> shape = Jet<T, 2>::variable(splat<T>(q), 1);
  return select(far, Jet<T, 2>::variable(w, 0) * shape - log(shape) * 2.0, level);
}

// The tail and the density of a W whose distribution function is a link's G.
template <class G, class T>
TORCHIC_INLINE void link_variable(T w, Tail<T>& tail, Jet<T, 2>& log_density) {
  w = std::is_same_v<G, HazardsLink> ? at_most(w, 300.0) : w;  // as in LogGamma
  const RowTerms<T> above = G::above(w), below = G::below(w), density = G::density(w);
  tail = {select(w < 0.0, in_w(below.value, below.upper), in_w(above.value, above.lower)),
          w < 0.0 ? splat<T>(-1.0) : splat<T>(1.0)};
  log_density = in_w(density.value, density.lower);
}

template <class T>
TORCHIC_INLINE void normal_variable(T w, Tail<T>& tail, Jet<T, 2>& log_density) {
  const T side = w < 0.0 ? splat<T>(-1.0) : splat<T>(1.0);
  const T ratio = each_lane(abs(w), mills_ratio), hazard = 1.0 / ratio;
  log_density = in_w(-0.5 * w * w - kLogRootTwoPi, -w, splat<T>(-1.0));
  tail = {in_w(log_density.value() + log(ratio), -side * hazard, hazard * (abs(w) - hazard)), side};
}

}  // namespace

void evaluate_family(Family family, Link scale, double q, const double* w, int64_t count,
                     JetTile* level, JetTile* log_density) {
  const bool gamma = family == Family::kGamma || family == Family::kGeneralizedGamma;
  const Jet<double, 1> stirling = gamma ? stirling_error(q) : Jet<double, 1>{};
  dispatch([&](auto lanes) TORCHIC_LAMBDA {
    using T = typename decltype(lanes)::type;
    for (int64_t i = 0; i < count; i += kLanes<T>) {
      Tail<T> tail{};
      Jet<T, 2> density;
      if (gamma) {
        const LogGamma<T> variable(load<T>(w + i), q, stirling);
        density = variable.log_density;
        if (level) tail = variable.tail();
      } else if (family == Family::kLogNormal) {
        normal_variable(load<T>(w + i), tail, density);
      } else if (family == Family::kLogLogistic) {
        link_variable<OddsLink>(load<T>(w + i), tail, density);
      } else {
        link_variable<HazardsLink>(load<T>(w + i), tail, density);
      }
      if (level) level->set(i, on_scale(scale, tail));
      if (level && gamma && q > 0 && scale == Link::kHazards) {
        level->set(i, with_far_hazards(level->get<T>(i), load<T>(w + i), q));
      }
      if (log_density) log_density->set(i, density);
    }
  });
}

}  // namespace torchic
