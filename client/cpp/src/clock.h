// From a radio's slot counter to ticks, which never wrap; and which of them to believe.
//
// Epochs that the scheduler has closed cannot be opened again. So a tick that leaps far ahead may
// be a glitch, and moves nothing until the radio goes on from it.
#pragma once

#include "absences.h"

namespace aoisched {

// A tick more than so far ahead is a leap. With a frame, it is what the scheduler keeps open.
constexpr int64_t kReach = 768;

class Clock {
 public:
  explicit Clock(std::optional<int64_t> modulus);

  // It changes nothing, and refuses a slot that is not after the latest report.
  int64_t Tick(int64_t slot) const;
  int64_t Slot(int64_t tick) const { return modulus ? Modulo(tick, *modulus) : tick; }
  // The first tick whose report is still expected.
  int64_t Oldest() const;
  bool IsLeap(int64_t tick, int64_t reach = kReach) const;

  // If this tick goes on from a leap that was reported, that is now believed.
  bool ConfirmsHeld(int64_t tick);
  // Whether it is believed. A radio that sends no reports moves on by many looks in a row.
  bool Look(int64_t tick);
  // Likewise. Who waits for a slot means it, unless that is unlike all that came before.
  bool Wait(int64_t tick);
  void Report(int64_t tick);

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
  void Trust(int64_t tick);
  void Name(int64_t tick);
  // The next tick of that number; or the last, if that is at most a quarter wrap back.
  int64_t Unwrapped(int64_t slot, std::optional<int64_t> after, int64_t latest,
                    int64_t previous) const;

  // The two believed ticks that were named last.
  int64_t latest_ = 0, previous_ = 0;
  int64_t look_ = 0, looks_ = 0, longest_leap_ = 0;
};

}  // namespace aoisched
