// From a radio's slot counter to ticks, which never wrap; and which of them to believe.
//
// Epochs that the scheduler has closed cannot be opened again. So a tick that leaps far ahead may
// be a glitch, and moves nothing until the radio goes on from it.
#pragma once

#include <algorithm>
#include <utility>

#include "absences.h"

namespace aoisched {

constexpr int64_t kReachOfAWait = 65'536;
constexpr int64_t kLooksToTrust = 16;

inline std::string NotAfter(int64_t slot, int64_t reported, bool wraps) {
  const char* hint = "ask for each slot before its report, and report it once, in order";
  if (!wraps && 2 * slot < reported) {
    hint = "if the counter wraps, give the driver its modulus";
  } else if (wraps && slot != reported) {
    hint = "if the radio skips most of a wrap, declare those slots as an absence";
  }
  return "slot " + std::to_string(slot) + " is not after slot " + std::to_string(reported) +
         ", which has been reported; " + hint;
}

// A tick more than so far ahead is a leap. With a frame, it is what the scheduler keeps open.
constexpr int64_t kReach = 768;

class SlotCounter {
 public:
  explicit SlotCounter(std::optional<int64_t> wrap) : modulus(wrap), calendar({}, wrap) {
    if (modulus) Within("modulus", *modulus, 2, kMostSlots);
  }

  // It changes nothing, and refuses a slot that is not after the latest report.
  int64_t Tick(int64_t slot) const {
    Within("slot", slot, 0, modulus.value_or(kMostSlots) - 1);
    if (!trusted) return slot;
    int64_t tick = Unwrapped(slot, reported, latest_, previous_);
    std::optional<int64_t> last = reported;
    if (held && ((last && tick <= *last) || IsLeap(tick))) {
      const int64_t later = Unwrapped(slot, held, *held, *held);
      if (later > *held - kReach) tick = later, last = held;
    }
    if (last && tick <= *last) throw Error(NotAfter(slot, Slot(*last), modulus.has_value()));
    return tick;
  }

  int64_t Slot(int64_t tick) const { return modulus ? Modulo(tick, *modulus) : tick; }
  // The first tick whose report is still expected.
  int64_t Oldest() const {
    return std::max(reported ? *reported + 1 : first, trusted.value_or(0) - kReach);
  }

  bool IsLeap(int64_t tick, int64_t reach = kReach) const {
    return trusted && tick - *trusted > reach && tick - calendar.NextUsable(*trusted + 1) > reach;
  }

  // If this tick goes on from a leap that was reported, that is now believed.
  bool ConfirmsHeld(int64_t tick) {
    if (!held || tick <= *held) return false;
    longest_leap_ = std::min(std::max(longest_leap_, *held - *trusted), kMostSlots / 4);
    Report(*std::exchange(held, std::nullopt));
    return true;
  }

  // Whether it is believed. A radio that sends no reports moves on by many looks in a row.
  bool Look(int64_t tick) {
    if (tick != look_) {
      looks_ = tick > look_ && tick - look_ <= kReach ? looks_ + 1 : 1;
      look_ = tick;
    }
    if (!trusted || looks_ >= kLooksToTrust) {
      Trust(tick);
    } else if (IsLeap(tick)) {
      return false;
    } else {
      Name(tick);
    }
    return true;
  }

  // Likewise. Who waits for a slot means it, unless that is unlike all that came before.
  bool Wait(int64_t tick) {
    if (IsLeap(tick, std::max(kReachOfAWait, 4 * longest_leap_))) return false;
    Trust(tick);
    return true;
  }

  void Report(int64_t tick) {
    Trust(tick);
    reported = tick;
    looks_ = 0;
  }

  const std::optional<int64_t> modulus;
  Calendar calendar;
  // The latest tick that has its report.
  std::optional<int64_t> reported;
  // The latest that the radio has surely come to.
  std::optional<int64_t> trusted;
  // A leap that has been reported.
  std::optional<int64_t> held;
  // The least tick that is believed.
  int64_t first = 0;

 private:
  void Trust(int64_t tick) {
    if (!trusted) first = latest_ = previous_ = tick;
    trusted = tick;
    Name(tick);
  }

  void Name(int64_t tick) {
    if (tick != latest_) previous_ = std::exchange(latest_, tick);
    first = std::min(first, tick);
    if (tick < *trusted - kReach) trusted = tick;
  }

  // The next tick of that number; or the last, if that is at most a quarter wrap back.
  int64_t Unwrapped(int64_t slot, std::optional<int64_t> after, int64_t latest,
                    int64_t previous) const {
    if (!modulus) return slot;
    const int64_t wrap = *modulus;
    // Neither skipped reports nor one look far ahead may put the radio off by a whole wrap.
    int64_t earliest = std::min(latest - (wrap - 1) / 2, previous);
    if (after) earliest = std::max(earliest, *after + 1);
    const int64_t tick = earliest + Modulo(slot - earliest, wrap);
    if (!after) return tick;
    const int64_t back = *after - (tick - wrap);
    if (back < 0 || back > wrap / 4) return tick;
    const int64_t expected = std::min(latest, std::max(previous, *after));
    const bool is_due = tick <= std::max(expected + wrap / 2, calendar.NextUsable(*after + 1));
    return is_due ? tick : tick - wrap;
  }

  // The two believed ticks that were named last.
  int64_t latest_ = 0, previous_ = 0;
  int64_t look_ = 0, looks_ = 0, longest_leap_ = 0;
};

}  // namespace aoisched
