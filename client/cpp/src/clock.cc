#include "clock.h"

#include <algorithm>
#include <utility>

namespace aoisched {
namespace {

constexpr int64_t kReachOfAWait = 65'536;
constexpr int64_t kLooksToTrust = 16;

std::string NotAfter(int64_t slot, int64_t reported, bool wraps) {
  const char* hint = "ask for each slot before its report, and report it once, in order";
  if (!wraps && 2 * slot < reported) {
    hint = "if the counter wraps, give the driver its modulus";
  } else if (wraps && slot != reported) {
    hint = "if the radio skips most of a wrap, declare those slots as an absence";
  }
  return "slot " + std::to_string(slot) + " is not after slot " + std::to_string(reported) +
         ", which has been reported; " + hint;
}

}  // namespace

Clock::Clock(std::optional<int64_t> wrap) : modulus(wrap), calendar({}, wrap) {
  if (modulus) Within("modulus", *modulus, 2, kMostSlots);
}

int64_t Clock::Tick(int64_t slot) const {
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

int64_t Clock::Oldest() const {
  return std::max(reported ? *reported + 1 : first, trusted.value_or(0) - kReach);
}

bool Clock::IsLeap(int64_t tick, int64_t reach) const {
  return trusted && tick - *trusted > reach && tick - calendar.NextUsable(*trusted + 1) > reach;
}

bool Clock::ConfirmsHeld(int64_t tick) {
  if (!held || tick <= *held) return false;
  longest_leap_ = std::min(std::max(longest_leap_, *held - *trusted), kMostSlots / 4);
  Report(*std::exchange(held, std::nullopt));
  return true;
}

bool Clock::Look(int64_t tick) {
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

bool Clock::Wait(int64_t tick) {
  if (IsLeap(tick, std::max(kReachOfAWait, 4 * longest_leap_))) return false;
  Trust(tick);
  return true;
}

void Clock::Report(int64_t tick) {
  Trust(tick);
  reported = tick;
  looks_ = 0;
}

void Clock::Trust(int64_t tick) {
  if (!trusted) first = latest_ = previous_ = tick;
  trusted = tick;
  Name(tick);
}

void Clock::Name(int64_t tick) {
  if (tick != latest_) previous_ = std::exchange(latest_, tick);
  first = std::min(first, tick);
  if (tick < *trusted - kReach) trusted = tick;
}

int64_t Clock::Unwrapped(int64_t slot, std::optional<int64_t> after, int64_t latest,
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

}  // namespace aoisched
