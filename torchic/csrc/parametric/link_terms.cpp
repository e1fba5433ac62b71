#include "link_terms.h"

namespace torchic {
namespace {

template <class T, class G, Censoring kKind>
TORCHIC_INLINE void fill_terms(const TileEnds ends, TermsTile& tile) {
  static constexpr double kNoShift[kTile] = {};
  const double* shifts = ends.shift ? ends.shift : kNoShift;
  for (int64_t i = 0; i < ends.count; i += kLanes<T>) {
    const T shift = load<T>(shifts + i);
    const T u = load<T>(ends.level[0] + i) + shift;
    RowTerms<T> terms;
    if constexpr (kKind == Censoring::kExact) {
      terms = G::exact(u);
    } else if constexpr (kKind == Censoring::kRight) {
      terms = G::right_censored(u);
    } else if constexpr (kKind == Censoring::kLeft) {
      terms = G::left_censored(u);
    } else {
      const T v = load<T>(ends.level[1] + i) + shift;
      terms = G::interval_censored(u, v, v - u);
      store(tile.slope[1] + i, terms.upper.slope);
      store(tile.curvature[1] + i, terms.upper.curvature);
      store(tile.coupling + i, terms.coupling);
    }
    const End<T> first_end = kKind == Censoring::kLeft ? terms.upper : terms.lower;
    store(tile.value + i, terms.value);
    store(tile.slope[0] + i, first_end.slope);
    store(tile.curvature[0] + i, first_end.curvature);
  }
}

template <class G>
void terms_under(Censoring kind, const TileEnds& ends, TermsTile& terms) {
  dispatch([&](auto lanes) TORCHIC_LAMBDA {
    using T = typename decltype(lanes)::type;
    switch (kind) {
      case Censoring::kExact:
        return fill_terms<T, G, Censoring::kExact>(ends, terms);
      case Censoring::kRight:
        return fill_terms<T, G, Censoring::kRight>(ends, terms);
      case Censoring::kLeft:
        return fill_terms<T, G, Censoring::kLeft>(ends, terms);
      case Censoring::kInterval:
        return fill_terms<T, G, Censoring::kInterval>(ends, terms);
    }
  });
}

}  // namespace

void link_terms(Link scale, Censoring kind, const TileEnds& ends, TermsTile& terms) {
  if (scale == Link::kHazards) {
    terms_under<HazardsLink>(kind, ends, terms);
  } else {
    terms_under<OddsLink>(kind, ends, terms);
  }
}

}  // namespace torchic
