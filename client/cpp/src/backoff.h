// How long to stay away after a failure. Every pause has jitter, so that a fleet spreads out.
#pragma once

#include <algorithm>
#include <random>

#include "calls.h"

namespace aoisched {

class Backoff {
 public:
  // One answer does not show that a crowd has gone.
  void Succeed() { failures_ /= 2; }

  // In seconds.
  double PauseAfter(const Failure& failure) {
    const double growth = 1 << failures_, jitter = std::uniform_real_distribution(1.0, 2.0)(noise_);
    failures_ = std::min(failures_ + 1, kMostDoublings);
    if (!failure.stay_away) return std::min(kFirst * growth, kLongest) * jitter / 2;
    const double told = *failure.stay_away;
    const double longest = told > 0 ? std::max(told, kLongestIfTold) : kLongestUnderStrain;
    return std::min(std::max(told, kFirstUnderStrain) * growth, longest) * jitter;
  }

 private:
  static constexpr double kFirst = 0.02, kLongest = 0.25;
  static constexpr double kFirstUnderStrain = 0.05, kLongestUnderStrain = 0.5;
  static constexpr double kLongestIfTold = 2.5;
  static constexpr int kMostDoublings = 7;

  int failures_ = 0;
  std::minstd_rand noise_{std::random_device()()};
};

}  // namespace aoisched
