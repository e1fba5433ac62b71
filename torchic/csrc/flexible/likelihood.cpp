#include "likelihood.h"

#include <algorithm>

#include "../base/parallel.h"
#include "../parametric/link_terms.h"

namespace torchic {
namespace {

// Works through tiles of rows. A row's log-likelihood is a function of two "ends", which are the
// levels at its finite ends or an exact time's level and slope, and of the log odds of a cure.
class FlexiblePass {
 public:
  FlexiblePass(const FlexibleForm& form, const FlexibleRows& rows, const double* parameters)
      : form_(form),
        rows_(rows),
        parameters_(parameters),
        n_level_(form.n_level_variables()),
        n_variables_(n_level_ + form.has_cure),
        ends_{LevelTile(n_level_), LevelTile(n_level_)},
        columns_(form.p() + 1),
        slopes_(n_variables_),
        curvatures_(n_variables_ * n_variables_) {
    std::fill_n(columns_.back().at, kTile, 1.0);
    variable_of_.insert(variable_of_.end(), form.n_eta, 0);
    variable_of_.insert(variable_of_.end(), form.n_ancillary, form.ancillary_variable());
    variable_of_.insert(variable_of_.end(), form.n_cure, n_level_);
    for (int64_t j = 0; j < form.n_baseline(); ++j) variable_of_.push_back(1 + j);
    if (form.has_cure) variable_of_.push_back(n_level_);
  }

  void add_tile(int64_t begin, int64_t size, FlexibleSums& sums) {
    read_rows(begin, size);
    predict();
    terms_in_ends();
    if (form_.has_cure) mix_in_cured();
    apply_weights();
    chain_to_variables();
    add_products(sums);
  }

 private:
  // A tile is padded with weightless copies of its last row.
  void read_rows(int64_t begin, int64_t size) {
    const Covariates& covariates = rows_.covariates;
    count_ = predictors_.count = padded(size);
    for (int64_t i = 0; i < count_; ++i) {
      const int64_t row = begin + std::min(i, size - 1);
      weight_.at[i] = i < size ? covariates.weight(row) : 0.0;
      predictors_.eta.at[i] = covariates.offset ? covariates.offset[row] : 0.0;
      for (int end = 0; end < 2; ++end) log_time_[end].at[i] = rows_.log_time[end][row];
      for (int64_t j = 0; j < covariates.p; ++j) {
        columns_[j].at[i] = covariates.row(row)[j] - covariates.centre[j];
      }
    }
  }

  void predict() {
    const double logit_cure = form_.has_cure ? parameters_[form_.n_parameters() - 1] : 0.0;
    std::fill_n(predictors_.ancillary.at, count_, 0.0);
    std::fill_n(predictors_.cure.at, count_, logit_cure);
    for (int64_t j = 0; j < form_.p(); ++j) {
      Tile& further =
          j < form_.n_eta + form_.n_ancillary ? predictors_.ancillary : predictors_.cure;
      Tile& predictor = j < form_.n_eta ? predictors_.eta : further;
      const double coef = parameters_[j];
      for (int64_t i = 0; i < count_; ++i) predictor.at[i] += coef * columns_[j].at[i];
    }
  }

  void terms_in_ends() {
    const double* baseline = parameters_ + form_.p();
    const Censoring kind = rows_.kind;
    double* first = ends_[0].value.at;
    double* second = ends_[1].value.at;
    flexible_level(form_, baseline, predictors_, log_time_[0], 0, ends_[0]);
    if (kind == Censoring::kInterval) {
      flexible_level(form_, baseline, predictors_, log_time_[1], 0, ends_[1]);
    } else if (kind == Censoring::kRight) {  // so that a cure's share of 0 can cancel it
      for (int64_t i = 0; i < count_; ++i) first[i] = at_most(first[i], 300.0);
    }
    link_terms(form_.scale, kind, {{first, second}, nullptr, count_}, terms_);
    if (kind == Censoring::kInterval) {
      for (int64_t i = 0; i < count_; ++i) {
        if (second[i] <= first[i]) terms_.value[i] = kNaN;
      }
    } else if (kind == Censoring::kExact) {  // the density is G'(level) times the slope
      flexible_level(form_, baseline, predictors_, log_time_[0], 1, ends_[1]);
      for (int64_t i = 0; i < count_; ++i) {
        terms_.value[i] += log(second[i]);
        terms_.slope[1][i] = 1 / second[i];
        terms_.curvature[1][i] = 1 / (second[i] * second[i]);
      }
    }
  }

  // With the log odds c of a cure, a row gains log(1 - pi) = -log(1 + exp(c)). One that is right-
  // censored may also be cured, so its log S becomes c + log(1 + exp(log S - c)).
  void mix_in_cured() {
    const double* logit = predictors_.cure.at;
    link_terms(Link::kOdds, Censoring::kRight, {{logit, nullptr}, nullptr, count_}, cure_);
    if (rows_.kind == Censoring::kRight) {
      Tile log_odds;  // of being uncured, given survival
      for (int64_t i = 0; i < count_; ++i) log_odds.at[i] = terms_.value[i] - logit[i];
      TermsTile posterior;
      link_terms(Link::kOdds, Censoring::kRight, {{log_odds.at, nullptr}, nullptr, count_},
                 posterior);
      for (int64_t i = 0; i < count_; ++i) {
        const double uncured = -posterior.slope[0][i];
        const double variance = posterior.curvature[0][i];
        const double slope = terms_.slope[0][i];
        terms_.value[i] = logit[i] - posterior.value[i];
        terms_.slope[0][i] = uncured * slope;
        terms_.curvature[0][i] = uncured * terms_.curvature[0][i] - variance * slope * slope;
        cure_.slope[0][i] += 1 - uncured;
        cure_.curvature[0][i] -= variance;
        cure_.coupling[i] = variance * slope;  // with the level
      }
    }
    for (int64_t i = 0; i < count_; ++i) terms_.value[i] += cure_.value[i];
  }

  // A row without weight may be impossible.
  void apply_weights() {
    double* const parts[] = {terms_.value,        terms_.slope[0],     terms_.slope[1],
                             terms_.curvature[0], terms_.curvature[1], terms_.coupling,
                             cure_.slope[0],      cure_.curvature[0],  cure_.coupling};
    dispatch([&](auto lanes) TORCHIC_LAMBDA {
      using T = typename decltype(lanes)::type;
      for (int64_t i = 0; i < count_; i += kLanes<T>) {
        const T weight = load<T>(weight_.at + i);
        for (double* part : parts) {
          store(part + i, where(weight > 0.0, weight * load<T>(part + i), 0.0));
        }
      }
    });
  }

  // The lower triangle of the negative Hessian in the variables.
  Tile& curvature(int64_t a, int64_t b) {
    return curvatures_[std::max(a, b) * n_variables_ + std::min(a, b)];
  }

  void chain_to_variables() {
    dispatch([&](auto lanes) TORCHIC_LAMBDA {
      using T = typename decltype(lanes)::type;
      for (int64_t i = 0; i < count_; i += kLanes<T>) {
        const auto at = [i](const double* values) TORCHIC_LAMBDA { return load<T>(values + i); };
        for (int64_t a = 0; a < n_level_; ++a) {
          const T lower = at(ends_[0].first[a].at);
          const T upper = at(ends_[1].first[a].at);
          store(slopes_[a].at + i, at(terms_.slope[0]) * lower + at(terms_.slope[1]) * upper);
          const T by_lower = at(terms_.curvature[0]) * lower;
          const T by_upper = at(terms_.curvature[1]) * upper;
          const T by_gap = at(terms_.coupling) * (upper - lower);
          for (int64_t b = 0; b <= a; ++b) {
            const T other_lower = at(ends_[0].first[b].at);
            const T other_upper = at(ends_[1].first[b].at);
            const T apart = by_lower * other_lower + by_upper * other_upper;
            store(curvature(a, b).at + i, apart + by_gap * (other_upper - other_lower));
          }
          if (form_.has_cure) store(curvature(n_level_, a).at + i, at(cure_.coupling) * lower);
        }
        for (int64_t a = 0; a < n_level_; ++a) {  // the levels' own second derivatives
          const T lower = at(terms_.slope[0]) * at(ends_[0].second[a].at);
          const T upper = at(terms_.slope[1]) * at(ends_[1].second[a].at);
          double* with_pivot = curvature(form_.pivot(), a).at;
          store(with_pivot + i, at(with_pivot) - lower - upper);
        }
      }
    });
    if (form_.has_cure) {
      std::copy_n(cure_.slope[0], count_, slopes_[n_level_].at);
      std::copy_n(cure_.curvature[0], count_, curvature(n_level_, n_level_).at);
    }
  }

  // A parameter's derivative is that of its variable, times its column.
  const double* column(int64_t j) const { return columns_[std::min(j, form_.p())].at; }

  void add_products(FlexibleSums& sums) {
    const int64_t size = form_.n_parameters();
    dispatch([&](auto lanes) TORCHIC_LAMBDA {
      using T = typename decltype(lanes)::type;
      sums.value += dot<T>(terms_.value, columns_.back().at, count_);
      Tile product;
      for (int64_t j = 0; j < size; ++j) {
        sums.gradient[j] += dot<T>(slopes_[variable_of_[j]].at, column(j), count_);
        for (int64_t k = 0; k <= j; ++k) {
          if (k == 0 || variable_of_[k] != variable_of_[k - 1]) {
            const double* values = curvature(variable_of_[j], variable_of_[k]).at;
            for (int64_t i = 0; i < count_; i += kLanes<T>) {
              store(product.at + i, load<T>(values + i) * load<T>(column(j) + i));
            }
          }
          sums.hessian[j * size + k] -= dot<T>(product.at, column(k), count_);
        }
      }
    });
  }

  const FlexibleForm& form_;
  const FlexibleRows& rows_;
  const double* parameters_;
  int64_t n_level_;      // the variables of a level
  int64_t n_variables_;  // and with that of a cure
  std::vector<int64_t> variable_of_;
  int64_t count_ = 0;
  Tile weight_;
  Tile log_time_[2];
  Predictors predictors_;
  LevelTile ends_[2];
  TermsTile terms_{};  // what a kind of row lacks stays 0
  TermsTile cure_{};
  std::vector<Tile> columns_;  // the centred covariates, then ones
  std::vector<Tile> slopes_;
  std::vector<Tile> curvatures_;
};

}  // namespace

FlexibleSums expand_flexible(const FlexibleForm& form, const FlexibleRows& rows,
                             const double* parameters) {
  const int64_t size = form.n_parameters();
  const Partition split(rows.covariates.size, kComputingGrain / 2);
  std::vector<FlexibleSums> parts(split.parts(), FlexibleSums(size));
  split.for_each([&](int64_t part, int64_t begin, int64_t end) {
    FlexiblePass pass(form, rows, parameters);
    for (int64_t row = begin; row < end; row += kTile) {
      pass.add_tile(row, std::min(kTile, end - row), parts[part]);
    }
  });

  FlexibleSums sums(size);
  for (const FlexibleSums& part : parts) {
    sums.value += part.value;
    for (int64_t j = 0; j < size; ++j) {
      sums.gradient[j] += part.gradient[j];
      for (int64_t k = 0; k < size; ++k) {
        sums.hessian[j * size + k] += part.hessian[std::max(j, k) * size + std::min(j, k)];
      }
    }
  }
  return sums;
}

}  // namespace torchic
