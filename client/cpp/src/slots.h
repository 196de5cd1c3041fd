// From a radio's slot counter to ticks, which never wrap.
#pragma once

#include <algorithm>

#include "aoisched/values.h"

namespace aoisched {

inline int64_t Within(const std::string& field, int64_t value, int64_t least, int64_t most) {
  if (value < least || value > most) {
    throw Error(field + " is " + std::to_string(value) + "; it must be from " +
                std::to_string(least) + " to " + std::to_string(most));
  }
  return value;
}

class Slots {
 public:
  explicit Slots(std::optional<int64_t> modulus) : modulus_(modulus) {
    if (modulus) Within("modulus", *modulus, 2, kMost);
  }

  // A slot is the earliest tick of that number that has no report yet.
  int64_t Tick(int64_t slot) {
    Within("slot", slot, 0, modulus_.value_or(kMost) - 1);
    if (!modulus_) {
      if (reported && slot <= *reported) {
        throw Error("slot " + std::to_string(slot) + " is not after slot " +
                    std::to_string(*reported) +
                    ", which has been reported; if the counter wraps, give the driver its modulus");
      }
      return slot;
    }
    // A radio that skips its reports must not be left a whole wrap behind.
    int64_t earliest = latest_.value_or(slot) - (*modulus_ - 1) / 2;
    if (reported) earliest = std::max(earliest, *reported + 1);
    const int64_t ahead = (slot - earliest) % *modulus_;
    const int64_t tick = earliest + ahead + (ahead < 0 ? *modulus_ : 0);
    latest_ = std::max(latest_.value_or(tick), tick);
    return tick;
  }

  // The latest tick that has its report.
  std::optional<int64_t> reported;

 private:
  static constexpr int64_t kMost = int64_t{1} << 62;
  const std::optional<int64_t> modulus_;
  std::optional<int64_t> latest_;
};

}  // namespace aoisched
