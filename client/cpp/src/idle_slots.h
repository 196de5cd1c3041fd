// The absences that a radio has not declared, as far as its reports give them away.
//
// Plans are made as if each of their epochs could be used. If the same few are passed over in every
// frame, the same users are too. So the driver looks for a period in that, and plans around it.
#pragma once

#include <algorithm>
#include <bitset>

#include "absences.h"

namespace aoisched {

constexpr int64_t kMostPeriod = 1'024;
constexpr int64_t kLeastRepeats = 3;
constexpr int64_t kLeastSpan = 32;
constexpr double kNotableShare = 0.1;

class IdleSlotDetector {
 public:
  static constexpr int64_t kWindow = 4'096;

  // Ticks come in their order. Nothing is kept until one has been wasted. True if it has thought
  // again, so that the calendar and the summary may have changed.
  bool Note(int64_t tick, bool used) {
    if (!has_waste_) {
      if (used) return false;
      used_.reset();
      latest_ = tick;
      next_search_ = tick + kLeastSpan;
    }
    const int64_t gap = std::min(tick - latest_, kWindow);
    latest_ = tick;
    (used_ <<= gap)[0] = used;
    (wasted_ <<= gap)[0] = !used;
    has_waste_ = wasted_.any();
    if (used && calendar.IsIdle(tick)) {
      Adopt(calendar.absences()[0].period);
      return true;
    }
    if (has_waste_ && tick < next_search_) return false;
    int64_t span = kWindow;
    while (!used_[span - 1] && !wasted_[span - 1]) --span;
    next_search_ = tick + std::max(span / 4, kLeastSpan / 2);
    Adopt(Period(span));
    return true;
  }

  Calendar calendar;
  // What there is to tell, if anything.
  std::string summary;

 private:
  // The shift under which used and wasted ticks clash least, or 0 if they clash under all.
  int64_t Period(int64_t span) const {
    const auto known = used_ | wasted_;
    const int64_t rarer = std::min(used_.count(), wasted_.count());
    if (rarer < kLeastRepeats) return 0;
    int64_t best = 0;
    double to_beat = 1;
    for (int64_t period = 2; period <= std::min(span / kLeastRepeats, kMostPeriod); ++period) {
      const int64_t clashes = ((used_ & wasted_ >> period) | (wasted_ & used_ >> period)).count();
      if (2 * clashes > rarer) continue;
      const int64_t pairs = (known & known >> period).count();
      if (pairs < rarer || double(clashes) / pairs >= to_beat) continue;
      // A multiple of the period must not win by chance.
      best = period;
      to_beat = 0.75 * clashes / pairs;
      if (!clashes) break;
    }
    return best;
  }

  void Adopt(int64_t period) {
    std::vector<int64_t> idle;
    for (int64_t place = 0; place < period; ++place) {
      int64_t used = 0, wasted = 0;
      for (int64_t back = place; back < kWindow; back += period) {
        used += used_[back];
        wasted += wasted_[back];
      }
      if (wasted >= kLeastRepeats && !used) idle.push_back(Modulo(latest_ - place, period));
    }
    calendar = idle.empty() ? Calendar() : Calendar({{period, idle}});
    const int64_t wasted = wasted_.count(), known = (used_ | wasted_).count();
    if (!idle.empty()) {
      summary = std::to_string(idle.size()) + " of every " + std::to_string(period) +
                " slots go unreported or unused, so they are no longer planned; "
                "declare them as an absence";
    } else if (known >= kLeastSpan && wasted >= kNotableShare * known) {
      summary =
          "over a tenth of the planned slots go unreported or unused; "
          "if nobody can send in them, declare them as an absence";
    } else {
      summary.clear();
    }
  }

  // Bit n stands for n ticks before the latest. Some ticks are in neither.
  std::bitset<kWindow> used_, wasted_;
  bool has_waste_ = false;
  int64_t latest_ = 0, next_search_ = 0;
};

}  // namespace aoisched
