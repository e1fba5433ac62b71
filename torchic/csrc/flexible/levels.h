// A flexible baseline's level at a tile of times, with its derivatives in a row's few variables.
#pragma once

#include <cstdint>
#include <vector>

#include "../base/design.h"
#include "../base/links.h"

namespace torchic {

// F = G(level), for the G of `scale`. With x = log t, less eta under kTime, the level is
//
//   (x - location) exp(log_shape + ancillary)     without knots,
//   sum_j level_j B_j(x) + ancillary x            with them,
//
// plus eta under kHazards, and minus eta under kOdds.
struct FlexibleForm {
  Link link;
  Link scale;
  int64_t n_eta;  // the numbers of columns of the three predictors
  int64_t n_ancillary;
  int64_t n_cure;
  bool has_cure;
  int64_t n_knots;       // K, or 0
  const double* knots;   // [K], as log times
  const double* cubics;  // [4, K, K + 1]: B_j and three derivatives at the start of each piece

  int64_t p() const { return n_eta + n_ancillary + n_cure; }
  int64_t n_baseline() const { return n_knots > 0 ? n_knots : 2; }
  int64_t n_parameters() const { return p() + n_baseline() + has_cure; }

  // A level's variables are eta, then the baseline's parameters, then a spline's ancillary
  // predictor. Without knots, that predictor and log_shape are one variable.
  int64_t n_level_variables() const { return 1 + n_baseline() + (n_knots > 0 && n_ancillary > 0); }
  int64_t ancillary_variable() const { return n_level_variables() - 1; }

  // Every second derivative of a level that is not 0 is in this variable and one more.
  int64_t pivot() const { return n_knots > 0 ? 0 : 2; }
};

// Values for the rows of a tile.
struct Tile {
  double at[kTile];
};

// The predictors of a tile of rows.
struct Predictors {
  int64_t count;  // padded
  Tile eta;
  Tile ancillary;
  Tile cure;  // with its intercept
};

struct LevelTile {
  explicit LevelTile(int64_t n_variables) : first(n_variables), second(n_variables) {}

  Tile value;
  std::vector<Tile> first;   // in each variable
  std::vector<Tile> second;  // in the pivot and each variable
};

// The level at `log_time` if `order` is 0, and its slope in log time if that is 1. The derivatives
// that are 0 are not written, so a LevelTile serves one form and one order only.
void flexible_level(const FlexibleForm& form, const double* baseline, const Predictors& predictors,
                    const Tile& log_time, int order, LevelTile& level);

}  // namespace torchic
