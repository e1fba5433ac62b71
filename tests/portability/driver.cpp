// Runs every kernel on simulated rows, without torch, and prints the answers for check.py.
//
//   driver [vector|scalar] [rows] [the start of the names of the jobs to run]
//
// The first line names the vector instructions in use. Each other line is a name and its numbers.
#include <algorithm>
#include <cmath>
#include <cstdint>
#include <cstdio>
#include <numeric>
#include <random>
#include <string>
#include <vector>

#include "base/matmul.h"
#include "base/parallel.h"
#include "base/pava.h"
#include "episodes/fit.h"
#include "pairs/dominance.h"
#include "pairs/heller.h"
#include "parametric/fit.h"
#include "steps/fit.h"
#include "steps/likelihood.h"
#include "steps/turnbull.h"

namespace torchic {

// Backwards, since no answer may depend on the order of the tasks.
void run_tasks(int64_t count, TaskRef task) {
  for (int64_t k = count - 1; k >= 0; --k) task(k);
}

}  // namespace torchic

namespace {

using namespace torchic;
using Vector = std::vector<double>;
using Indices = std::vector<int64_t>;

constexpr int64_t kCovariates = 5;
constexpr int64_t kStrata = 2;

// The standard fixes this engine's numbers, but not those of its distributions.
class Uniform {
 public:
  double operator()() { return (static_cast<double>(engine_() >> 12) + 0.5) * 0x1p-52; }

 private:
  std::mt19937_64 engine_;
};

// Weibull times seen at two visits. With `awkward`, some times are exact, some intervals are
// narrow, and there are weights, offsets, strata and late entries.
struct Sample {
  Sample(int64_t size, bool awkward) : n(size), awkward(awkward), centre(kCovariates, 0.01) {
    Uniform uniform;
    for (int64_t i = 0; i < n; ++i) {
      double eta = 0;
      for (int64_t j = 0; j < kCovariates; ++j) {
        x.push_back(3.5 * (uniform() - 0.5));
        eta += x.back() * (j % 2 ? -0.3 : 0.2);
      }
      // On a fine grid, so that the last bit of a C library's functions does not reach the data.
      const double unrounded = std::pow(-std::log(uniform()) * std::exp(-eta), 1 / 1.5);
      const double time = std::ceil(unrounded * 0x1p20) * 0x1p-20;
      const double first_visit = uniform();
      const double second_visit = first_visit + uniform();
      const double kind = awkward ? uniform() : 1.0;
      if (kind < 0.25) {
        add_interval(time, kind < 0.2 ? time : time * (1 + 0x1p-20));
      } else if (time <= first_visit) {
        add_interval(0, first_visit);
      } else if (time <= second_visit) {
        add_interval(first_visit, second_visit);
      } else {
        add_interval(second_visit, kInf);
      }
      weights.push_back(std::floor(4 * uniform()));
      offset.push_back(0.25 * uniform());
      entry.push_back(i % 7 == 0 ? left.back() / 8 : 0.0);
      strata.push_back(i % kStrata);
    }
  }

  void add_interval(double lower, double upper) {
    left.push_back(lower);
    right.push_back(upper);
  }

  int64_t n_strata() const { return awkward ? kStrata : 1; }
  const int64_t* strata_codes() const { return awkward ? strata.data() : nullptr; }

  Covariates covariates(int64_t p) const {
    const double* used_offset = awkward && p > 0 ? offset.data() : nullptr;
    return {n, p, x.data(), centre.data(), used_offset, awkward ? weights.data() : nullptr};
  }

  int64_t n;
  bool awkward;
  Vector centre, x, left, right, entry, weights, offset;
  Indices strata;
};

// Prints at most about 200 of the values, evenly spread.
template <class Values>
void print(const std::string& name, const Values& values) {
  std::printf("%s", name.c_str());
  for (size_t i = 0; i < values.size(); i += 1 + values.size() / 200) {
    std::printf(" %.17g", static_cast<double>(values[i]));
  }
  std::printf("\n");
}

void print_outcome(const std::string& name, const Outcome& outcome) {
  print(name + ".log_likelihood", Vector{outcome.log_likelihood});
  print(name + ".status", Vector{static_cast<double>(outcome.status)});
}

void run_steps(const std::string& name, const Sample& sample, Link link) {
  const int64_t n = sample.n;
  const Observations rows{
      n,   sample.left.data(), sample.right.data(), sample.strata_codes(), sample.n_strata(), false,
      true};
  Indices first(n);
  Indices last(n);
  const TurnbullIntervals intervals = turnbull_intervals(rows, first.data(), last.data());
  const IntervalRanges ranges{first.data(), last.data(), intervals.bounds.data(), rows.n_strata};

  const int64_t p = link == Link::kIdentity ? 0 : kCovariates;
  Vector baseline(ranges.n_intervals());
  Vector coef(p);
  Vector information(p * p);
  Vector adjustment(p * ranges.n_intervals());
  const StepEstimate estimate{baseline.data(), coef.data(), information.data(), adjustment.data()};
  print_outcome(name, fit_steps(ranges, sample.covariates(p), link, false, 0, estimate));
  print(name + ".intervals", intervals.upper);
  print(name + ".baseline", baseline);
  if (p == 0) return;
  print(name + ".coef", coef);
  print(name + ".information", information);
  print(name + ".adjustment", adjustment);

  Vector terms(3 * n);
  step_terms(ranges, baseline.data(), sample.offset.data(), n, link, terms.data());
  print(name + ".terms", terms);
}

// Subjects of two episodes each, some of whom enter late, on a grid of cells.
void run_episodes(const std::string& name, const Sample& sample, Link link) {
  constexpr int64_t kCells = 41;
  const int64_t n = sample.n / 2;
  Uniform uniform;
  const auto up_to = [&](int64_t most) { return static_cast<int64_t>(uniform() * (most + 1)); };
  Indices entry, left, right, first, start;
  for (int64_t i = 0; i < n; ++i) {
    entry.push_back(i % 3 == 0 ? up_to(5) : 0);
    left.push_back(entry.back() + up_to(28));
    right.push_back(left.back() + up_to(4));
    first.push_back(2 * i);
    start.push_back(entry.back());
    start.push_back(entry.back() + 1 + up_to(20));
  }
  Vector upper(kCells);
  std::iota(upper.begin(), upper.end(), 1.0);
  upper.back() = kInf;
  const int64_t bounds[] = {0, kCells};
  const Timeline timeline{n,     entry.data(), left.data(), right.data(), first.data(),
                          2 * n, start.data(), 1,           bounds,       upper.data()};
  Covariates episodes = sample.covariates(kCovariates);
  const double* weights = episodes.weights;
  episodes.size = 2 * n;
  episodes.weights = nullptr;

  Vector levels(kCells);
  Indices infinite(kCells);
  Vector coef(kCovariates);
  Vector information(kCovariates * kCovariates);
  const EpisodeEstimate estimate{levels.data(), infinite.data(), coef.data(), information.data()};
  print_outcome(name, fit_episodes(timeline, episodes, weights, link, false, 0, estimate));
  print(name + ".levels", levels);
  print(name + ".infinite", infinite);
  print(name + ".coef", coef);
  print(name + ".information", information);
}

void run_parametric(const std::string& name, const Sample& sample, Family family, Link link) {
  const double* entry = sample.awkward ? sample.entry.data() : nullptr;
  const Times times{sample.left.data(),    sample.right.data(), entry,
                    sample.strata_codes(), sample.n_strata(),   1e-5};
  const ParametricRows rows(times, sample.covariates(kCovariates));
  Vector parameters(sample.n_strata() * parameter_count(family) + kCovariates, 0.1);
  Expansion expansion;
  print_outcome(name, fit_parametric(rows, family, link, parameters.data(), expansion));
  print(name + ".parameters", parameters);
  print(name + ".baseline_block", expansion.hessian.baseline);
  print(name + ".cross_block", expansion.hessian.cross);
  print(name + ".coef_block", expansion.hessian.coef);
}

void run_pairs(const std::string& name, const Sample& sample, PairObjective objective) {
  const int64_t n = std::min<int64_t>(sample.n / 4 * 4, 1000);
  Indices order(n);
  std::iota(order.begin(), order.end(), 0);
  const auto ends_first = [&](int64_t a, int64_t b) { return sample.right[a] < sample.right[b]; };
  std::stable_sort(order.begin(), order.end(), ends_first);
  Vector left;
  Vector right;
  Vector odds;
  for (const int64_t row : order) {
    left.push_back(sample.left[row]);
    right.push_back(sample.right[row]);
    odds.push_back(2 + sample.x[row]);
  }
  const double* risk = sample.offset.data();
  const PairRows rows{n,    left.data(), right.data(),   odds.data(), odds.data(),
                      risk, 3,           sample.x.data()};
  Vector sums(n * kPairTerms * rows.n_columns);
  for (const bool as_later : {false, true}) {
    pair_sums(rows, {objective, as_later, as_later, 0, n}, sums.data());
    print(name + (as_later ? ".as_later" : ".as_earlier"), sums);
  }
}

void run_tools(const std::string& name, const Sample& sample) {
  const int64_t n = sample.n;
  Vector rising(n);
  Indices rank(n);
  Indices prefix(n);
  for (int64_t i = 0; i < n; ++i) {
    rising[i] = sample.x[i] + static_cast<double>(i / 100);
    rank[i] = static_cast<int64_t>(sample.offset[i] * static_cast<double>(n));
    prefix[i] = i;
  }
  Vector fitted(n);
  pava(rising.data(), sample.offset.data(), n, fitted.data());
  print(name + ".pava", fitted);

  Vector counts(2 * n);
  dominance_sums(rank.data(), sample.weights.data(), prefix.data(), rank.data(), n, counts.data());
  print(name + ".dominance", counts);

  const MatrixView x{sample.x.data(), n, kCovariates, kCovariates, 1};
  const MatrixView x_transposed{sample.x.data(), kCovariates, n, 1, kCovariates};
  Vector gram(kCovariates * kCovariates);
  matmul(x_transposed, x, gram.data());
  print(name + ".long_sums", gram);
  Vector product(n * kCovariates);
  matmul(x, {gram.data(), kCovariates, kCovariates, kCovariates, 1}, product.data());
  print(name + ".short_sums", product);
}

// Each point has a line of its own, and so is compared on its own scale.
void run_elementary(const std::string& name) {
  const Vector points = {0.0,  0x1p-1060, 1e-300, 1e-9, 0.3,   1.0,
                         17.5, 650.0,     1e3,    1e20, 1e300, kInf};
  Vector logs(points.size());
  Vector log1ps(points.size());
  Vector exps(points.size());
  Vector negative_expm1s(points.size());
  dispatch([&](auto lanes) TORCHIC_LAMBDA {
    using T = typename decltype(lanes)::type;
    for (size_t i = 0; i < points.size(); i += kLanes<T>) {
      const T x = load<T>(&points[i]);
      store(&logs[i], torchic::log(x));
      store(&log1ps[i], torchic::log1p(at_most(x, 1e300)));
      store(&exps[i], torchic::exp(x));
      store(&negative_expm1s[i], exponential(-x).expm1);
    }
  });
  for (size_t i = 0; i < points.size(); ++i) {
    const std::string point = name + "." + std::to_string(i);
    print(point + ".logs", Vector{logs[i], log1ps[i]});
    print(point + ".exps", Vector{exps[i], negative_expm1s[i]});
  }
}

void run_jobs(const std::string& sample_name, const Sample& sample, const std::string& prefix) {
  const std::string links[] = {"npmle", "ph", "po", "aft"};
  const std::string families[] = {"exponential", "weibull",     "gamma",
                                  "lognormal",   "loglogistic", "generalized_gamma"};
  const std::string objectives[] = {"selection", "unbounded", "bounded"};
  std::string name;
  const auto wanted = [&](const std::string& job) {
    name = job + "_" + sample_name;
    return name.compare(0, prefix.size(), prefix) == 0;
  };
  for (int link = 0; link < 3; ++link) {
    if (wanted("steps_" + links[link])) run_steps(name, sample, static_cast<Link>(link));
  }
  for (int link = 1; link < 3; ++link) {
    if (wanted("episodes_" + links[link])) run_episodes(name, sample, static_cast<Link>(link));
  }
  for (int family = 0; family < 6; ++family) {
    for (int link = 1; link < 4; ++link) {
      if (!wanted(families[family] + "_" + links[link])) continue;
      run_parametric(name, sample, static_cast<Family>(family), static_cast<Link>(link));
    }
  }
  for (int objective = 0; objective < 3; ++objective) {
    if (!wanted("pairs_" + objectives[objective])) continue;
    run_pairs(name, sample, static_cast<PairObjective>(objective));
  }
  if (wanted("tools")) run_tools(name, sample);
  if (wanted("elementary")) run_elementary(name);
}

}  // namespace

int main(int count, char** arguments) {
  vectors_allowed = count < 2 || std::string(arguments[1]) == "vector";
  const int64_t rows = count < 3 ? 1001 : std::stoll(arguments[2]);
  const std::string prefix = count < 4 ? "" : arguments[3];
  std::printf("%s\n", vector_instructions());
  run_jobs("plain", Sample(rows, false), prefix);
  run_jobs("awkward", Sample(rows, true), prefix);
}
