// The absences that a radio has not declared, as far as its reports give them away.
//
// Plans are made as if each of their epochs could be used. If the same few are passed over in every
// frame, the same users are too. So the driver looks for a period in that, and plans around it.
#pragma once

#include <bitset>

#include "absences.h"

namespace aoisched {

class Habits {
 public:
  static constexpr int64_t kWindow = 4'096;

  // Ticks come in their order. Nothing is kept until one has been wasted. True if it has thought
  // again, so that the calendar and the summary may have changed.
  bool Note(int64_t tick, bool used);

  Calendar calendar;
  // What there is to tell, if anything.
  std::string summary;

 private:
  // The shift under which used and wasted ticks clash least, or 0 if they clash under all.
  int64_t Period(int64_t span) const;
  void Adopt(int64_t period);

  // Bit n stands for n ticks before the latest. Some ticks are in neither.
  std::bitset<kWindow> used_, wasted_;
  bool has_waste_ = false;
  int64_t latest_ = 0, next_study_ = 0;
};

}  // namespace aoisched
