// A link's formulas, applied to a tile of rows of one kind.
#pragma once

#include <cstdint>

#include "../base/design.h"
#include "../base/links.h"
#include "rows.h"

namespace torchic {

// Each row's RowTerms. End 0 is the row's first finite end; end 1 and the coupling are filled for
// intervals only.
struct TermsTile {
  double value[kTile];
  double slope[2][kTile];
  double curvature[2][kTile];
  double coupling[kTile];
};

// The rows' ends on the link's scale are level[end][i] + shift[i]. A null shift stands for zeros.
struct TileEnds {
  const double* level[2];
  const double* shift;
  int64_t count;  // padded
};

// `scale` is kHazards or kOdds.
void link_terms(Link scale, Censoring kind, const TileEnds& ends, TermsTile& terms);

}  // namespace torchic
