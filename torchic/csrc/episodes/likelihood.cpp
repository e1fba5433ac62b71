#include "likelihood.h"

#include <algorithm>

#include "../base/parallel.h"
#include "../base/simd.h"

namespace torchic {
namespace {

using Evaluated = EpisodeLikelihood::Evaluated;
using Slice = Histories::Slice;
using Subject = Histories::Subject;

void find_risks(const Slice& slice, const double* coef, Buffer<double>& risk) {
  const int64_t size = risk.size();
  slice.design.predict(coef, 0, size, risk.data());
  dispatch([&](auto lanes) TORCHIC_LAMBDA {
    using T = typename decltype(lanes)::type;
    double* eta = risk.data();
    for (int64_t j = 0; j < size; j += kLanes<T>) store(eta + j, exp(load<T>(eta + j)));
  });
}

template <class G>
void evaluate_slice(const Slice& slice, const double* cumulative, const double* coef,
                    Evaluated& result) {
  find_risks(slice, coef, result.risk);
  // The look-ups get a loop of their own, in which they do not wait for each other.
  double* pull = result.pull.data();
  for (size_t j = 0; j < slice.high.size(); ++j) pull[j] = cumulative[slice.high[j]];
  const double* risk = result.risk.data();
  double value = 0;
  for (size_t i = 0; i < slice.subjects.size(); ++i) {
    const Subject& subject = slice.subjects[i];
    Evaluated::Subject& own = result.subjects[i];
    double below = cumulative[subject.low];
    for (int part = 0; part < kParts; ++part) {
      double exposure = 0;
      for (int32_t j = subject.begin[part]; j < subject.begin[part + 1]; ++j) {
        exposure += risk[j] * (pull[j] - below);
        below = pull[j];
      }
      own.exposure[part] = exposure;
    }
    value += subject.weight * G::value(own.exposure, subject.has_event(), own.slope);
    for (int part = 0; part < kParts; ++part) {
      const double slope = subject.weight * own.slope[part];
      for (int32_t j = subject.begin[part]; j < subject.begin[part + 1]; ++j) {
        pull[j] = slope * risk[j];
      }
    }
  }
  result.value = value;
}

// Adds one slice's second derivatives on a working set.
template <class G>
class Expansion {
 public:
  Expansion(const Slice& slice, const Evaluated& evaluated, const WorkingSet& set,
            const std::vector<double>& cumulative, bool exact, CurvatureSums& sums,
            SparseTerms* terms)
      : slice_(slice),
        evaluated_(evaluated),
        set_(set),
        cumulative_(cumulative),
        exact_(exact),
        p_(slice.design.p()),
        sums_(sums),
        terms_(terms),
        high_(slice.high.size()),
        moment_(p_) {}

  void run() {
    for (size_t j = 0; j < high_.size(); ++j) high_[j] = set_.slot[slice_.high[j]];
    add_pulls();
    for (int64_t k = 0; k < kTermLengths; ++k) {
      terms_[k].entries.clear();
      terms_[k].terms.clear();
    }
    for (size_t i = 0; i < slice_.subjects.size(); ++i) {
      const Subject& subject = slice_.subjects[i];
      const Evaluated::Subject& own = evaluated_.subjects[i];
      if (exact_) {
        const Curvature curvature = G::curvature(own.exposure, subject.has_event(), own.slope);
        for (int t = 0; t < curvature.count; ++t) add_term(subject, curvature.terms[t]);
      }
      if (!subject.has_event()) continue;
      const RankOne gauss_newton = G::gauss_newton(own.exposure, own.slope);
      if (!exact_) add_term(subject, gauss_newton);
      add_stand_in(subject, gauss_newton);
    }
  }

 private:
  // The slot of piece j's lower boundary.
  int32_t low(const Subject& subject, int32_t j) const {
    return j == subject.begin[0] ? set_.slot[subject.low] : high_[j - 1];
  }

  // The terms in the log-likelihood's slope: all of the coefficients' gradient, and the curvature
  // that comes from exp(eta) itself.
  void add_pulls() {
    const int64_t size = high_.size();
    Buffer<int32_t> lows(size);
    if (size > 0) std::copy(high_.begin(), high_.end() - 1, lows.begin() + 1);
    for (const Subject& subject : slice_.subjects) lows[subject.begin[0]] = set_.slot[subject.low];
    const double* pull = evaluated_.pull.data();
    std::vector<double> gram(p_ * p_);
    for (int64_t begin = 0; begin < size; begin += kTile) {
      const int64_t count = std::min(kTile, size - begin);
      double slopes[kTile] = {};  // in eta
      for (int64_t j = begin; j < begin + count; ++j) {
        slopes[j - begin] = pull[j] * (cumulative_[high_[j]] - cumulative_[lows[j]]);
      }
      slice_.design.add_products(slopes, begin, padded(count), sums_.coef_slope.data());
      if (exact_) slice_.design.add_gram(slopes, begin, padded(count), gram.data());
    }
    if (!exact_) return;
    for (int64_t c = 0; c < p_ * p_; ++c) sums_.coef_curvature[c] -= gram[c];
    for (int64_t c = 0; c < p_; ++c) {
      const double* x = slice_.design.column(c);
      double* cross = sums_.cross.data() + c;
      for (int64_t j = 0; j < size; ++j) {
        cross[high_[j] * p_] -= pull[j] * x[j];
        cross[lows[j] * p_] += pull[j] * x[j];
      }
    }
  }

  // Calls visit(piece, lower slot, upper slot, height) for the pieces that cover a working cell.
  // The height is the derivative of direction' exposures in the rise of Lambda over the piece.
  template <class Visit>
  void for_each_piece(const Subject& subject, const ByPart& direction, Visit visit) const {
    for (int part = 0; part < kParts; ++part) {
      if (direction[part] == 0) continue;
      for (int32_t j = subject.begin[part]; j < subject.begin[part + 1]; ++j) {
        const int32_t lower = low(subject, j);
        if (lower != high_[j]) visit(j, lower, high_[j], direction[part] * evaluated_.risk[j]);
      }
    }
  }

  // Calls visit(slot, value) for the gradient of direction' exposures in Lambda.
  template <class Visit>
  void for_each_entry(const Subject& subject, const ByPart& direction, Visit visit) const {
    int32_t last = 0;
    double last_height = 0;
    for_each_piece(subject, direction, [&](int32_t, int32_t lower, int32_t upper, double height) {
      if (lower > 0 && height != last_height) visit(lower, last_height - height);
      last = upper;
      last_height = height;
    });
    if (last > 0) visit(last, last_height);
  }

  void add_term(const Subject& subject, const RankOne& term) {
    const double weight = subject.weight * term.weight;
    std::fill(moment_.begin(), moment_.end(), 0.0);
    for_each_piece(subject, term.direction,
                   [&](int32_t j, int32_t lower, int32_t upper, double height) {
                     const double exposure = height * (cumulative_[upper] - cumulative_[lower]);
                     for (int64_t c = 0; c < p_; ++c)
                       moment_[c] += exposure * slice_.design.column(c)[j];
                   });
    entries_.clear();
    for_each_entry(subject, term.direction, [&](int32_t slot, double value) {
      entries_.push_back({slot, value * G::stretch(cumulative_[slot])});
      for (int64_t c = 0; c < p_; ++c) sums_.cross[slot * p_ + c] += weight * value * moment_[c];
    });
    if (entries_.empty()) return;
    SparseTerms& alike = terms_[std::min<int64_t>(entries_.size(), kTermLengths) - 1];
    for (const SparseTerms::Entry& entry : entries_) alike.entries.push_back(entry);
    alike.terms.push_back({static_cast<int64_t>(alike.entries.size()), weight});
    for (int64_t c = 0; c < p_; ++c) {
      const double scaled = weight * moment_[c];
      for (int64_t d = 0; d <= c; ++d) sums_.coef_curvature[c * p_ + d] += scaled * moment_[d];
    }
  }

  // Conjugate gradients take about `width` iterations with an event in the chain, and about
  // size / width with its diagonal.
  void add_stand_in(const Subject& subject, const RankOne& term) {
    const double weight = subject.weight * term.weight;
    const auto first_cell = [&](int32_t lower, int32_t upper) {
      return std::max(lower + 1, set_.first[upper]);
    };
    const int32_t left = low(subject, subject.begin[kFailed]);
    const int32_t right = high_[subject.begin[kParts] - 1];
    const int64_t width = right - first_cell(left, right) + 1;
    const bool is_narrow = width * width < set_.size();
    for_each_entry(subject, term.direction, [&](int32_t slot, double value) {
      const double stretched = value * G::stretch(cumulative_[slot]);
      if (!is_narrow || slot < left) sums_.ground[slot] += weight * stretched * stretched;
    });
    if (!is_narrow) return;
    const ByPart within{0, 0, term.direction[kFailed]};
    for_each_piece(subject, within, [&](int32_t, int32_t lower, int32_t upper, double height) {
      const double stretched = height * G::stretch(cumulative_[upper]);
      for (int32_t k = first_cell(lower, upper); k <= upper; ++k) {
        sums_.chain[k] += weight * width * stretched * stretched;
      }
    });
  }

  const Slice& slice_;
  const Evaluated& evaluated_;
  const WorkingSet& set_;
  const std::vector<double>& cumulative_;  // Lambda, by slot
  bool exact_;
  int64_t p_;
  CurvatureSums& sums_;                      // whose cross derivatives are in Lambda
  SparseTerms* terms_;                       // [kTermLengths]
  std::vector<SparseTerms::Entry> entries_;  // of the term at hand
  Buffer<int32_t> high_;                     // the slot of each piece's upper boundary
  std::vector<double> moment_;               // [p]: a term's gradient in the coefficients
};

template <class G>
void expand_with(const Histories& histories, const std::vector<Evaluated>& evaluated, bool exact,
                 std::vector<CurvatureSums>& sums, EpisodeQuadratic& model) {
  const WorkingSet& set = model.set;
  const int64_t p = histories.p;
  std::vector<double> cumulative(set.size());
  std::transform(set.levels.begin(), set.levels.end(), cumulative.begin(), G::cumulative);
  model.terms.resize(sums.size() * kTermLengths);
  for_each_task(sums.size(), [&](int64_t k) {
    sums[k].reset(set.size(), p);
    SparseTerms* terms = &model.terms[k * kTermLengths];
    Expansion<G>(histories.slices[k], evaluated[k], set, cumulative, exact, sums[k], terms).run();
  });
  model.p = p;
  model.reset(set.size(), p);
  for (const CurvatureSums& part : sums) model.add(part);
  model.diagonal.assign(set.size(), 0.0);
  for (int64_t k = 1; k < set.size(); ++k) {
    for (int64_t c = 0; c < p; ++c) model.cross[k * p + c] *= G::stretch(cumulative[k]);
    model.chain[k] += set.restraint[k];
    if (exact && G::kRemembers) model.diagonal[k] = -set.slope[k];  // Lambda'' is Lambda'
  }
  model.compress();
}

}  // namespace

EpisodeLikelihood::EpisodeLikelihood(const Histories& histories, Link link, int64_t n_cells)
    : histories_(histories),
      is_odds_(link == Link::kOdds),
      cumulative_(n_cells),
      slopes_(n_cells),
      evaluated_(histories.slices.size()),
      sums_(histories.slices.size()) {
  for (size_t k = 0; k < evaluated_.size(); ++k) {
    const Slice& slice = histories.slices[k];
    evaluated_[k].subjects.resize(slice.subjects.size());
    evaluated_[k].risk.resize(padded(slice.high.size()));
    evaluated_[k].pull.resize(slice.high.size());
  }
}

double EpisodeLikelihood::evaluate(const double* levels, const double* coef) {
  for (size_t j = 0; j < cumulative_.size(); ++j) {
    if (!is_odds_) {
      cumulative_[j] = HazardExposure::cumulative(levels[j]);
    } else {
      const bool is_tied = j > 0 && levels[j] == levels[j - 1];
      cumulative_[j] = is_tied ? cumulative_[j - 1] : OddsExposure::cumulative(levels[j]);
    }
  }
  const auto pass = is_odds_ ? evaluate_slice<OddsExposure> : evaluate_slice<HazardExposure>;
  for_each_task(evaluated_.size(), [&](int64_t k) {
    pass(histories_.slices[k], cumulative_.data(), coef, evaluated_[k]);
  });
  double value = 0;
  for (const Evaluated& part : evaluated_) value += part.value;
  return value;
}

const double* EpisodeLikelihood::slopes() {
  std::fill(slopes_.begin(), slopes_.end(), 0.0);
  for (size_t k = 0; k < evaluated_.size(); ++k) {
    const Slice& slice = histories_.slices[k];
    const double* pull = evaluated_[k].pull.data();
    for (const Subject& subject : slice.subjects) {
      const int32_t last = subject.begin[kParts] - 1;
      slopes_[subject.low] -= pull[subject.begin[0]];
      for (int32_t j = subject.begin[0]; j < last; ++j)
        slopes_[slice.high[j]] += pull[j] - pull[j + 1];
      slopes_[slice.high[last]] += pull[last];
    }
  }
  if (is_odds_) {
    for (size_t j = 0; j < slopes_.size(); ++j) slopes_[j] *= OddsExposure::stretch(cumulative_[j]);
  }
  return slopes_.data();
}

void EpisodeLikelihood::expand(bool exact, EpisodeQuadratic& model) {
  const auto pass = is_odds_ ? expand_with<OddsExposure> : expand_with<HazardExposure>;
  pass(histories_, evaluated_, exact, sums_, model);
}

}  // namespace torchic
