// A subject's log-likelihood as a function of its exposures, with its derivatives.
//
// An exposure is the integral of exp(eta) dLambda over one part of the subject's time: E up to the
// entry, A on to `left`, and B on to `right`. Under either link the log-likelihood is
//
//   -a + log(1 - exp(-b)),
//
// where a and b are the subject's own cumulative hazards over the last two parts. Without an event,
// the second term is left out.
#pragma once

#include <array>
#include <cmath>

namespace torchic {

enum Part : int { kBeforeEntry, kSurvived, kFailed, kParts };
using ByPart = std::array<double, kParts>;

// The matrix weight * direction direction'.
struct RankOne {
  double weight;
  ByPart direction;
};

// The negative Hessian in the exposures, as a sum of `count` terms.
struct Curvature {
  int count;
  RankOne terms[4];
};

// Lambda is the baseline's cumulative hazard H, and S = exp(-exposure).
struct HazardExposure {
  static constexpr bool kRemembers = false;  // whether the exposure before the entry matters

  static double cumulative(double hazard) { return hazard; }
  // The derivative of Lambda in H, at Lambda.
  static double stretch(double) { return 1; }

  static double value(const ByPart& exposure, bool has_event, ByPart& slope) {
    slope = {0, -1, 0};
    if (!has_event) return -exposure[kSurvived];
    const double probability = -std::expm1(-exposure[kFailed]);
    slope[kFailed] = (1 - probability) / probability;
    return std::log(probability) - exposure[kSurvived];
  }

  // The part of the curvature that comes from b's gradient, for a subject with an event.
  static RankOne gauss_newton(const ByPart&, const ByPart& slope) {
    return {slope[kFailed] * (1 + slope[kFailed]), {0, 0, 1}};
  }

  static Curvature curvature(const ByPart& exposure, bool has_event, const ByPart& slope) {
    return {has_event, {gauss_newton(exposure, slope)}};
  }
};

// Lambda is the baseline's odds exp(H) - 1, and S = 1 / (1 + exposure). The likelihood is then
// S(left) S(right) B / S(entry), or S(left) / S(entry) without an event.
struct OddsExposure {
  static constexpr bool kRemembers = true;

  static double cumulative(double hazard) { return std::expm1(hazard); }
  static double stretch(double cumulative) { return 1 + cumulative; }

  struct Survival {
    explicit Survival(const ByPart& exposure)
        : at_entry(1 / (1 + exposure[kBeforeEntry])),
          at_left(1 / (1 + exposure[kBeforeEntry] + exposure[kSurvived])),
          at_right(1 / (1 + exposure[kBeforeEntry] + exposure[kSurvived] + exposure[kFailed])) {}

    double at_entry;
    double at_left;
    double at_right;
  };

  static double value(const ByPart& exposure, bool has_event, ByPart& slope) {
    const Survival s(exposure);
    const double survives = s.at_left / s.at_entry;
    if (!has_event) {
      slope = {s.at_entry - s.at_left, -s.at_left, 0};
      return std::log(survives);
    }
    slope[kSurvived] = -s.at_left - s.at_right;
    slope[kBeforeEntry] = s.at_entry + slope[kSurvived];
    slope[kFailed] = s.at_right / (s.at_left * exposure[kFailed]);
    return std::log(survives * s.at_right * exposure[kFailed]);
  }

  static RankOne gauss_newton(const ByPart& exposure, const ByPart&) {
    const Survival s(exposure);
    return {s.at_right / s.at_left, {-s.at_left, -s.at_left, 1 / exposure[kFailed]}};
  }

  static Curvature curvature(const ByPart& exposure, bool has_event, const ByPart&) {
    const Survival s(exposure);
    const RankOne to_entry{1, {s.at_entry, 0, 0}};
    const RankOne to_left{-1, {s.at_left, s.at_left, 0}};
    if (!has_event) return {2, {to_entry, to_left}};
    const RankOne to_right{-1, {s.at_right, s.at_right, s.at_right}};
    const RankOne within{1, {0, 0, 1 / exposure[kFailed]}};
    return {4, {to_entry, to_left, to_right, within}};
  }
};

}  // namespace torchic
